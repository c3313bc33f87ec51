"""The long transforms against torch's own, in double precision."""

import pytest
import torch
from torch.autograd import forward_ad

from ddsp_dereverb.dsp.convolution import long_irfft, long_rfft

LEAST_SIZE = 2**14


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
