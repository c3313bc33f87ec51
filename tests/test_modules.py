"""One set of checks for every public stage."""

import gc
import logging
import pickle
from functools import partial

import pytest
import torch
import torch.fx.config
from support.decays import noise
from support.pretend_cuda import on_cuda, pretend_cuda

from ddsp_dereverb import (
    Dereverb,
    ParametricRoom,
    acoustics,
    dereverb,
    dsp,
    estimation,
    metrics,
    networks,
)
from ddsp_dereverb.dereverb.deconvolution import Calibration
from ddsp_dereverb.errors import InputError
from ddsp_dereverb.metrics import losses
from ddsp_dereverb.networks.masking import Separation

RATE = 8000


def ratio(x):
    return x.new_ones(*x.shape[:-1], 171)


def plain(module, x):
    return module(x, RATE)


def against_itself(module, x):
    return module(x.roll(5, -1), x, RATE)


def whole_chain(module, x):
    return module(x, RATE, x.roll(5, -1), x)


def calibrated(module, x):
    response = (
        x.new_ones(2, 1000, dtype=torch.promote_types(x.dtype, torch.float32)).cumsum(-1).sin()
    )
    return module(x, Calibration(response, ratio(response)), RATE).inverted


def online(module, x):
    module.reset()
    return module(x)


def small(core, **sizes):
    return lambda: networks.MaskNetwork(core, **sizes).eval()


def prediction():
    return dereverb.GatedPrediction(small("compact", channels=1, width=16, blocks=1)())


STAGES = {
    "stft": (dsp.STFT, lambda m, x: m.inverse(m(x, RATE), RATE, x.shape[-1])),
    "cepstral response": (lambda: dsp.CepstralResponse(0.25), against_itself),
    "complex response": (lambda: acoustics.ComplexResponse(0.2), against_itself),
    "bin t60": (dereverb.BinT60, plain),
    "decay matrix": (dereverb.DecayMatrix, lambda m, x: m(x, ratio(x), RATE)),
    "overall decay": (lambda: dereverb.OverallDecay(1), plain),
    "division": (dereverb.SpectralDivision, lambda m, x: m(x, x[..., :900], RATE, 9, (50, 3000))),
    "cepstral chain": (lambda: dereverb.DecayedDeconvolution("cepstral", frame=0.25), whole_chain),
    "complex chain": (lambda: dereverb.DecayedDeconvolution(frame=0.25), whole_chain),
    "graded inverse": (dereverb.GradedInverse, calibrated),
    "gated prediction": (prediction, plain),
    "gated prediction of mono": (prediction, lambda m, x: m(x[..., :1, :], RATE)),
    "room": (lambda: ParametricRoom(seconds=0.3), plain),
    "stereo room": (lambda: ParametricRoom(seconds=0.3, form="stereo"), plain),
    "tail": (dereverb.TailSuppression, lambda m, x: m(x, RATE, {500: 0.6, 2000: 0.4})),
    "mar": (lambda: dereverb.MAR(iterations=2), plain),
    "online mar": (lambda: dereverb.OnlineMAR(RATE), online),
    "free decay": (acoustics.FreeDecayT60, lambda m, x: m(x, RATE).nan_to_num()),
    "cnn": (small("cnn", blocks=2), plain),
    "unet": (small("unet", levels=2), plain),
    "compact": (small("compact", width=16, blocks=1), plain),
    "separation of mono": (
        lambda: Separation(small("cnn", blocks=1)()),
        lambda m, x: m(x[..., :1, :], RATE)[0],
    ),
    "separation": (lambda: Separation(small("cnn", blocks=1)()), lambda m, x: m(x, RATE)[0]),
    "music": (lambda: networks.MusicNetwork(8), plain),
    "restoration": (
        lambda: networks.RestorationNetwork(16, 1, 8, 12, iterations=1),
        lambda m, x: m(x[..., :1, :], RATE, x[..., 1:, :]),
    ),
    "live network": (lambda: networks.LiveNetwork(16, 1, 8, 12, iterations=2), plain),
    "decay time network": (lambda: networks.DecayTimeNetwork(16), plain),
}
LOSSES = {
    name: (getattr(losses, name), against_itself)
    for name in ("MAELoss", "SISDRLoss", "ErrorLevelLoss", "MultiResolutionSTFTLoss", "HearingLoss")
}
for loss in (
    metrics.EnergyDecayLoss,
    metrics.T60Loss,
    metrics.C50Loss,
    estimation.BandEnvelopeLoss,
):
    LOSSES[loss.__name__] = loss, against_itself
stages = pytest.mark.parametrize(("make", "call"), STAGES.values(), ids=STAGES)
everything = pytest.mark.parametrize(
    ("make", "call"), (STAGES | LOSSES).values(), ids=STAGES | LOSSES
)
# The one's searches make a graph too long to test, and the other chooses by what it hears.
DECIDING = ("graded inverse", "gated prediction", "gated prediction of mono")
# These are called, and so traced, within Ciba's chains and the separation.
WITHIN = ("stft", "bin t60", "decay matrix", "overall decay", "cnn")
TRACED = {name: each for name, each in (STAGES | LOSSES).items() if name not in DECIDING + WITHIN}
GPUS = ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available()


def audio():
    return noise(2, 2, RATE // 2) * torch.tensor([0.1, 0.002])[:, None, None]


def assert_bad_shape(work):
    with pytest.raises(InputError) as caught:
        work()
    assert caught.value.code == "bad_shape"


def assert_alike(found, expected, tolerance):
    assert (found - expected).norm() <= tolerance * expected.norm()


@stages
def test_a_batch_equals_its_items_and_follows_the_dtype(make, call):
    module, batch = make().double(), audio().double()
    together = call(module, batch)
    assert together.dtype == torch.float64
    for item, found in zip(batch.split(1), together.split(1), strict=True):
        assert_alike(found, call(module, item), 1e-6)


@stages
def test_double_input_needs_no_double_module(make, call):
    assert call(make(), audio().double()).dtype == torch.float64


@everything
def test_it_pickles(make, call):
    module = make()
    assert torch.equal(call(pickle.loads(pickle.dumps(module)), audio()), call(module, audio()))


@everything
def test_silence_has_finite_output_and_gradients(make, call):
    silence, module = torch.zeros(1, 2, RATE // 2, requires_grad=True), make()
    found = call(module, silence)
    found.sum().backward()
    gradients = [p.grad for p in module.parameters() if p.grad is not None]
    assert all(x.isfinite().all() for x in (found, silence.grad, *gradients))


@everything
def test_no_tensor_is_left_on_the_cpu(make, call):
    module, sound = make(), audio()
    expected = call(module, sound)
    with pretend_cuda(), torch.backends.cudnn.flags(enabled=False):
        found = call(on_cuda(module), sound.to("cuda"))
        assert found.is_cuda
        found = found.cpu()
    assert_alike(found, expected, 1e-3)


@everything
@pytest.mark.parametrize("device", GPUS)
def test_a_real_gpu_agrees_with_the_cpu(make, call, device):
    module = make()
    expected = call(module, audio())
    assert_alike(call(module.to(device), audio().to(device)).cpu(), expected, 2e-2)


@pytest.mark.parametrize("name", ["complex chain", "mar", "compact"])
def test_mixed_precision_leaves_transforms_and_solves_in_float32(name):
    make, call = STAGES[name]
    module = make()
    with torch.autocast("cpu"):
        found = call(module, audio())
    assert found.dtype == torch.float32
    assert_alike(found, call(module, audio()), 3e-2 if name == "compact" else 1e-5)


@everything
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_half_precision_input_is_worked_on_in_float32(make, call, dtype):
    module, half = make(), audio().to(dtype)
    found = call(module, half)
    assert found.dtype == torch.float32
    assert_alike(found, call(module, half.float()), 1e-2)


@pytest.fixture
def quick_tracing(monkeypatch):
    """Without a stack trace for each node, a listing of each graph, or collections of garbage."""
    monkeypatch.setattr(logging.getLogger("torch.__trace"), "handlers", [])
    monkeypatch.setattr("torch.fx._lazy_graph_module._use_lazy_graph_module_flag", True)
    monkeypatch.setattr(torch.fx.config, "do_not_emit_stack_traces", True, raising=False)
    gc.disable()
    yield
    gc.enable()


class Called(torch.nn.Module):
    def __init__(self, module, call):
        super().__init__()
        self.module, self.call = module, call

    def forward(self, x):
        return self.call(self.module, x)


@pytest.mark.parametrize(("make", "call"), TRACED.values(), ids=TRACED)
@pytest.mark.usefixtures("quick_tracing")
@torch.no_grad()
def test_it_exports_and_compiles_as_one_graph(make, call):
    """The example is silent, so a branch on its values would be caught out."""
    module = Called(make(), call)
    # A graph spells out each step of an LSTM.
    is_recurrent = any(isinstance(part, torch.nn.LSTM) for part in module.modules())
    sound = audio()[..., :700] if is_recurrent else audio()
    expected = module(sound)
    exported = torch.export.export(module, (0 * sound,), strict=False).module()
    assert_alike(exported(sound), expected, 1e-4)
    torch.compiler.reset()
    assert_alike(torch.compile(module, fullgraph=True, backend="aot_eager")(sound), expected, 1e-4)


@pytest.mark.usefixtures("quick_tracing")
def test_a_compiled_network_has_the_same_gradients():
    module = networks.MaskNetwork("compact", width=16, blocks=1)
    weight = module.core.bottleneck[0].along_time.weight_hh_l0_reverse
    found, expected = (
        torch.autograd.grad(run(audio()[..., :300], RATE).square().sum(), weight)[0]
        for run in (torch.compile(module, fullgraph=True, backend="aot_eager"), module)
    )
    assert_alike(found, expected, 1e-3)


@everything
def test_a_spectrum_for_a_waveform_gets_a_plain_message(make, call):
    assert_bad_shape(lambda: call(make(), torch.fft.fft(audio())))


@pytest.mark.parametrize(
    "name", ["complex chain", "mar", "online mar", "tail", "free decay", "compact", "SISDRLoss"]
)
def test_a_missing_or_swapped_axis_gets_a_plain_message(name):
    make, call = (STAGES | LOSSES)[name]
    for wrong in (audio()[0, 0], audio().mT):
        assert_bad_shape(partial(call, make(), wrong))


def test_other_wrong_shapes_get_a_plain_message():
    for wrong in (
        lambda: dsp.InverseSTFT()(audio(), RATE, 100),
        lambda: dereverb.DecayMatrix()(audio(), torch.ones(2, 50), RATE),
        lambda: losses.MAELoss()(audio(), audio()[:, :1], RATE),
        lambda: Dereverb(method="mar").process(audio()[0], RATE),
        lambda: Dereverb(method="mar")(dsp.STFT()(audio(), RATE), RATE),
        lambda: Dereverb(method="mar")(audio().numpy(), RATE),
    ):
        assert_bad_shape(wrong)


@pytest.mark.parametrize(
    ("module", "shown"),
    [
        (dsp.InverseSTFT(0.02, 0.01), "frame=0.02 s, hop=0.01 s"),
        (dsp.LinearChirp(2, 50, 4000), "duration=2 s, edges_hz=(50, 4000) Hz"),
        (dereverb.DecayMatrix([0.5, 2], [100, 8000]), "(0.5, 2) s at (100, 8000) Hz"),
        (dereverb.MAR(length=0.1), "length=0.1 s"),
        (dereverb.OnlineMAR(RATE, memory=3), "memory=3 s"),
        (dereverb.TailSuppression(floor_db=-9), "floor_db=-9 dB"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_stage_prints_its_settings_with_their_units(module, shown):
    assert shown in repr(module)
