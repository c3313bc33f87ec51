from pathlib import Path

import numpy as np
import pytest
import torch
from nara_wpe.wpe import wpe_v8
from support import rooms

from ddsp_dereverb.dsp import STFT
from ddsp_dereverb.dsp.devices import map_over_cores
from ddsp_dereverb.dsp.prediction import Prediction, remove_predictable
from ddsp_dereverb.io import read_audio

ARRAY = Path(__file__).parents[3] / "shared/data/recordings/ami_wsj20_array1_8ch.wav"


def spectrum(channels):
    heard = rooms.record(rooms.voice(3), rooms.taps(channels=channels), snr_db=30)
    return STFT()(heard.double(), rooms.RATE)[:, 10:60:8]


def error(found, expected):
    return np.linalg.norm(found.numpy() - expected) / np.linalg.norm(expected)


def literal_mar(x, delay, taps, p, epsilon, iterations, tolerance):
    """Equations 8 to 13 for one bin, as (frame, channel)."""
    frames, channels = x.shape
    past = np.zeros((frames, channels * taps), complex)
    for m in range(channels):
        for tap in range(taps):
            past[delay + tap :, m * taps + tap] = x[: frames - delay - tap, m]
    d, phi = x, np.eye(channels)
    for _ in range(iterations):
        w = np.diag(
            [((row.conj() @ np.linalg.inv(phi) @ row).real + epsilon) ** (p / 2 - 1) for row in d]
        )
        g = np.linalg.inv(past.conj().T @ w @ past) @ past.conj().T @ w @ x
        before, d = d, x - past @ g
        phi = d.T @ w @ d.conj() / frames
        if np.linalg.norm(d - before) / np.linalg.norm(d) < tolerance:
            break
    return d


@pytest.mark.parametrize("tolerance", [0, 0.05])
def test_mar_matches_its_equations(tolerance):
    heard = spectrum(3)
    heard = heard / heard.abs().square().mean((0, 2), keepdim=True).sqrt()
    settings = Prediction(2, 5, p=0.25, iterations=4, tolerance=tolerance, loading=0)
    by_bin = [
        literal_mar(x.T, 2, 5, 0.25, 0, 4, tolerance).T for x in heard.transpose(0, 1).numpy()
    ]
    assert error(remove_predictable(heard, settings, 0.0), np.stack(by_bin, 1)) < 1e-7


def distance_from_nara(heard, taps):
    settings = Prediction(3, taps, p=0, iterations=3, tolerance=0, spatial=False, loading=0)
    expected = wpe_v8(heard.transpose(0, 1).numpy(), taps, delay=3, iterations=3).transpose(1, 0, 2)
    return error(remove_predictable(heard, settings, 1e-12), expected)


@pytest.mark.parametrize("channels", [1, 4])
def test_the_wpe_case_matches_nara_wpe(channels):
    assert distance_from_nara(spectrum(channels), 8) < 1e-4


@pytest.mark.skipif(not ARRAY.exists(), reason="the real array recording is not here")
def test_the_wpe_case_matches_nara_wpe_on_a_real_array():
    audio, rate = read_audio(ARRAY)
    assert distance_from_nara(STFT()(audio.double(), rate)[:, 4::12], 10) < 1e-3


@pytest.mark.parametrize("gradients", [False, True])
def test_single_precision_agrees_with_double_on_either_path(gradients):
    heard, settings = spectrum(4), Prediction(2, 8, iterations=3)
    single = remove_predictable(heard.to(torch.complex64).requires_grad_(gradients), settings)
    assert error(single.detach(), remove_predictable(heard, settings).numpy()) < 5e-3


def test_spreading_bins_over_cores_changes_neither_the_result_nor_the_thread_count(monkeypatch):
    monkeypatch.setattr("ddsp_dereverb.dsp.prediction.CHUNK_ELEMENTS", 2**14)
    heard, settings = spectrum(4).to(torch.complex64), Prediction(2, 8, iterations=3)
    threads, results = torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            with torch.inference_mode():
                results.append(remove_predictable(heard, settings))
            assert torch.get_num_threads() == count
    finally:
        torch.set_num_threads(threads)
    assert error(results[1], results[0].numpy()) < 1e-3


@pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore::torch.jit.TracerWarning")
def test_no_job_goes_to_a_thread_that_a_trace_cannot_follow():
    def doubled(values):
        return torch.cat(map_over_cores(lambda part: 2 * part, values.split(2)))

    threads = torch.get_num_threads()
    try:
        torch.set_num_threads(2)
        traced = torch.jit.trace(doubled, torch.zeros(4), check_trace=False)
    finally:
        torch.set_num_threads(threads)
    assert traced(torch.ones(4)).tolist() == [2, 2, 2, 2]
