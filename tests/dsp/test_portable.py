"""The accelerators' forms of operations give what the CPU's give."""

import pytest
import torch
from support.accelerator import audit
from torch.nn.functional import adaptive_avg_pool1d

from ddsp_dereverb.dsp.curves import regrid
from ddsp_dereverb.dsp.devices import adjoint, running_minimum, take_complex


class Elsewhere(torch.Tensor):
    """Has values, and takes the paths for accelerators."""

    is_cpu = False


def elsewhere(values):
    return values.as_subclass(Elsewhere)


@pytest.mark.parametrize(
    ("length", "bins"), [(900_001, 4801), (1_800_001, 9601), (900_001, 769), (10, 9), (11, 2)]
)
def test_regrid_gathers_the_windows_that_it_pools(length, bins):
    values = torch.rand(2, length, generator=torch.Generator().manual_seed(0)) ** 4
    torch.testing.assert_close(regrid(elsewhere(values), bins), regrid(values, bins))


def test_the_other_forms_are_exact():
    values = torch.randn(3, 37, 5, dtype=torch.complex64)
    index = torch.randint(5, (3, 1, 9))
    assert torch.equal(take_complex(elsewhere(values), index), values.take_along_dim(index, -1))
    assert torch.equal(running_minimum(elsewhere(values.real), 1), values.real.cummin(1).values)
    assert torch.equal(adjoint(elsewhere(values)), values.mH)
    assert not adjoint(elsewhere(values)).is_conj()


@pytest.mark.parametrize(
    ("operation", "flaw"),
    [
        (lambda x: adaptive_avg_pool1d(x.real, 4801), "32-bit window index"),
        (lambda x: x @ x.mH, "lazy conjugate"),
        (lambda x: x.real.cummin(-1), "missing on MPS"),
        (lambda x: x.repeat(1200, 1, 1), "more numbers than 32 bits"),
    ],
)
def test_the_audit_sees_each_kind_of_flaw(operation, flaw):
    with audit() as found:
        operation(torch.empty(1, 1, 900_001, dtype=torch.complex64, device="meta"))
    assert any(flaw in finding for finding in found.findings)
