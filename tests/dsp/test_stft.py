import numpy as np
import pytest
import scipy.signal
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.fft import next_fast_len
from support.rooms import doubles

from ddsp_dereverb.dsp import STFT, InverseSTFT
from ddsp_dereverb.dsp.convolution import convolve, fast_size, long_filter, resample
from ddsp_dereverb.dsp.stft import frame_sizes


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.sampled_from([8000, 11_025, 22_050, 44_100, 48_000, 192_000]),
    st.integers(1, 5000),
    st.sampled_from([(0.032, 0.008), (0.0427, 0.02135), (0.02, 0.007)]),
    st.sampled_from(["hann", "sine", "rectangular"]),
)
def test_the_inverse_is_exact_up_to_the_edges(rate, length, sizes, window):
    audio = doubles(2, length)
    restored = InverseSTFT(*sizes, window)(STFT(*sizes, window)(audio, rate), rate, length)
    torch.testing.assert_close(restored, audio, atol=1e-10, rtol=0)


def test_long_audio_gives_in_runs_what_it_gives_in_one_piece():
    audio = doubles(2, 3, 100_001)
    in_one_piece = STFT()(audio.clone().requires_grad_(), 8000).detach()
    torch.testing.assert_close(STFT()(audio, 8000), in_one_piece, atol=1e-12, rtol=0)


def test_it_matches_torch():
    audio, window = doubles(2048), torch.hann_window(256, dtype=torch.float64)
    expected = torch.stft(audio, 256, 64, window=window, pad_mode="constant", return_complex=True)
    torch.testing.assert_close(STFT()(audio, 8000), expected)


@pytest.mark.parametrize(("rate", "size"), [(8000, 342), (44_100, 1882), (48_000, 2048)])
def test_frames_have_the_published_lengths(rate, size):
    assert frame_sizes(rate, 2048 / 48_000, 1024 / 48_000) == (size, size // 2)


@pytest.mark.parametrize(
    ("length", "taps", "delay"), [(50_000, 301, 150), (10, 400, 200), (9, 1, 0)]
)
def test_convolutions_match_scipy(length, taps, delay):
    audio, kernel = doubles(length), doubles(taps, seed=1)
    expected = scipy.signal.fftconvolve(audio, kernel)
    np.testing.assert_allclose(convolve(audio, kernel), expected, atol=1e-9)
    np.testing.assert_allclose(
        long_filter(audio, kernel, delay), expected[delay:][:length], atol=1e-9
    )


@pytest.mark.parametrize(("rate", "new_rate"), [(44_100, 48_000), (48_000, 8000)])
def test_resampling_keeps_a_tone_in_place(rate, new_rate):
    def tone(rate):
        time = torch.arange(rate, dtype=torch.float64) / rate
        return torch.sin(2 * torch.pi * 997 * time) * torch.sin(torch.pi * time) ** 2

    torch.testing.assert_close(
        resample(tone(rate), rate, new_rate), tone(new_rate), atol=1e-5, rtol=0
    )


def test_fast_sizes_are_scipys():
    for samples in (*range(600), 48_001, 1_234_567, 2**26 + 1):
        assert fast_size(samples) == 2 * next_fast_len(max(-(-samples // 2), 1), real=True)


@pytest.mark.parametrize(("rate", "new_rate"), [(48_000, 8000), (8000, 44_100), (11_026, 8001)])
def test_resampling_in_pieces_gives_what_one_piece_gives(rate, new_rate, monkeypatch):
    audio = torch.randn(2, 5 * rate + 17, generator=torch.Generator().manual_seed(0))
    found = resample(audio, rate, new_rate)
    monkeypatch.setattr("ddsp_dereverb.dsp.convolution.PIECE_SECONDS", 100)
    whole = resample(audio, rate, new_rate)
    assert (found - whole).norm() < 1e-5 * whole.norm()
