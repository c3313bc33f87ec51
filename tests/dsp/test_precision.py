"""A caller's quick matrix products do not reach the solves, and no solve fails without a word."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from ddsp_dereverb.dereverb.prediction import MAR, OnlineMAR
from ddsp_dereverb.dsp import prediction
from ddsp_dereverb.dsp.devices import exact_products


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


class RoundsLikeTF32(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        quick = torch.get_float32_matmul_precision() != "highest"
        if quick and operation is torch.ops.aten.bmm.default and args[0].dtype == torch.float32:
            args = [(x.view(torch.int32) & -(2**13)).view(torch.float32) for x in args]
        return operation(*args, **kwargs or {})


@pytest.mark.parametrize("build", [lambda: (MAR(), 8000), lambda: (OnlineMAR(8000),)])
def test_prediction_is_the_same_under_tf32(tf32, build):
    audio = torch.randn(2, 12_000)
    (model, *rate), (fresh, *_) = build(), build()
    with torch.no_grad():
        with RoundsLikeTF32():
            found = model(audio, *rate)
        assert torch.get_float32_matmul_precision() == "high"
        with exact_products():
            torch.testing.assert_close(found, fresh(audio, *rate), atol=1e-5, rtol=0)


@pytest.mark.skipif(torch.__version__ < "2.9", reason="backends have no setting of their own")
def test_a_backends_own_setting_is_suspended_until_the_last_leaves():
    backend = torch.backends.cuda.matmul
    backend.fp32_precision = "tf32"
    try:
        with exact_products():
            with exact_products():
                pass
            assert backend.fp32_precision == "ieee"
        assert backend.fp32_precision == "tf32"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("looking", [True, False])
def test_a_slightly_indefinite_matrix_is_still_solved(monkeypatch, looking):
    monkeypatch.setattr(prediction, "is_plain", lambda _: looking)
    matrices = torch.diag_embed(torch.tensor([[1, -1e-3], [1, 1]], dtype=torch.complex64))
    targets = torch.tensor([[1], [0]], dtype=torch.complex64).expand(2, 2, 1)
    found = prediction.solve(matrices, targets, 0)
    torch.testing.assert_close(found[0], targets[0], atol=0.01, rtol=0)
    assert torch.equal(found[1], targets[1])


def test_a_hopeless_matrix_warns_or_gives_nan(monkeypatch):
    matrix = torch.tensor([[1, 3], [3, 1]], dtype=torch.complex64)
    with pytest.warns(RuntimeWarning) as caught:
        assert not prediction.solve(matrix, matrix, 1e-5).any()
    assert caught[0].message.args[0].code == "not_factorised"
    monkeypatch.setattr(prediction, "is_plain", lambda _: False)
    assert prediction.solve(matrix, matrix, 1e-5).isnan().all()
