"""The long transforms against torch's own, in double precision."""

import pytest
import torch
from torch.autograd import forward_ad

from ddsp_dereverb.dsp.fourier import (
    LEAST_SIZE,
    LEAST_WOVEN_SIZE,
    filter_rfft,
    long_irfft,
    long_rfft,
)


def assert_rounds_to(found, expected, dtype):
    assert (found.shape, found.dtype) == (expected.shape, dtype)
    assert (found - expected).norm() < 1e-6 * expected.norm()


@pytest.mark.parametrize("rows", [(), (1, 1), (3,)])
@pytest.mark.parametrize("size", [100, LEAST_SIZE, 3 * LEAST_SIZE + 1])
def test_padded_cut_and_strided_input_gives_what_torch_gives(rows, size):
    audio = torch.randn(*rows, 4 * LEAST_SIZE)[..., ::2]
    assert_rounds_to(long_rfft(audio, size), torch.fft.rfft(audio.double(), size), torch.complex64)
    spectrum = torch.randn(*rows, LEAST_SIZE, dtype=torch.complex64).conj()
    expected = torch.fft.irfft(spectrum.to(torch.complex128), size)
    assert_rounds_to(long_irfft(spectrum, size), expected, torch.float32)


@pytest.mark.parametrize("size", [1000, LEAST_WOVEN_SIZE, 8 * 3**11, 2 * 3**12])
@pytest.mark.parametrize(("shape", "lead"), [((1,), 0), ((2, 1, 3000), 1500), ((60_000,), 96)])
def test_a_filter_has_the_spectrum_of_its_padded_taps(size, shape, lead):
    taps = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    padded = torch.nn.functional.pad(taps.double(), (0, size - shape[-1]))
    expected = torch.fft.rfft(padded.roll(-lead, -1))
    assert_rounds_to(filter_rfft(taps, size, lead), expected, torch.complex64)


def there_and_back(audio):
    return long_irfft(2 * long_rfft(audio, LEAST_SIZE), LEAST_SIZE)


def test_derivatives_pass_both_ways():
    audio, direction = torch.randn(2, LEAST_SIZE)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(there_and_back(forward_ad.make_dual(audio, direction)))[1]
    assert_rounds_to(tangent, 2 * direction, torch.float32)
    (gradient,) = torch.autograd.grad(there_and_back(audio.requires_grad_()), audio, direction)
    assert_rounds_to(gradient, 2 * direction, torch.float32)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_trace_follows_its_input():
    first, second = torch.randn(2, LEAST_SIZE)
    assert_rounds_to(torch.jit.trace(there_and_back, first)(second), 2 * second, torch.float32)
