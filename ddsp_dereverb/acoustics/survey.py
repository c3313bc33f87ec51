"""How good a measured response is, and the response without its noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ddsp_dereverb.acoustics.decay import backward_sum
from ddsp_dereverb.acoustics.parameters import analyze_response
from ddsp_dereverb.dsp.curves import moving_mean, smooth_over_octaves
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.stft import STFT, power
from ddsp_dereverb.errors import InputError

SURVEY_STFT = STFT(0.064, 0.016)


class Survey(NamedTuple):
    band_hz: tuple[float, float]
    t60: float
    band_t60: dict[float, float]
    decay_range_db: float


def distinct_channels(audio: Tensor) -> Tensor:
    """One channel, if the others are dead or copies of it; otherwise all of them."""
    if audio.ndim != 2 or audio.shape[-1] < 2:
        return audio
    centred = (audio - audio.mean(-1, keepdim=True)).detach()
    energy = centred.square().sum(-1)
    loudest = int(energy.argmax())
    own = energy - (centred @ centred[loudest]).square() / (energy[loudest] + TINY)
    # An unused input still hisses.
    redundant = (own <= 1e-5 * energy[loudest]) | (energy <= 1e-3 * energy[loudest])
    return audio[loudest, None] if redundant.all() else audio


def decay_and_noise(spectrum: Tensor) -> tuple[Tensor, Tensor]:
    """The smoothed power of a response, and per bin that of its last tenth."""
    density = smooth_over_octaves(power(spectrum.detach()).mT, 1 / 2, least_bins=2).mT
    last = density[..., -max(density.shape[-1] // 10, 3) :]
    return moving_mean(density, 2), last.mean(-1, keepdim=True)


def without_noise(response: Tensor, rate: int) -> Tensor:
    """Fade each band out where its decay meets the noise, and drop the silence that leaves."""
    spectrum = SURVEY_STFT(response, rate)
    density, noise = decay_and_noise(spectrum)
    gain = (1 - 1.5 * noise / (density + TINY)).clamp(min=0)
    gain[..., :8] = 1
    faded = SURVEY_STFT.inverse(spectrum * gain.cummin(-1).values, rate, response.shape[-1])
    remaining = backward_sum(faded.detach().square().sum(0))
    return faded[:, : max(int((remaining > 1e-7 * remaining[0]).sum()), rate // 10)]


def usable_band(response: Tensor, rate: int, swept: tuple[float, float]) -> tuple[float, float]:
    """Where the sweep went, the loudspeaker played, and the response is 15 dB above the noise."""
    density, noise = (x.sum(0) for x in decay_and_noise(SURVEY_STFT(response, rate)))
    peak, hz = density.amax(-1), SURVEY_STFT.frequencies(rate, density)
    swept_here = (hz >= swept[0]) & (hz <= swept[1])
    good = hz[swept_here & (peak > 30 * noise[:, 0]) & (peak > 1e-5 * (peak * swept_here).max())]
    if len(good) < 10:
        raise InputError("the response is drowned in noise; record the sweep again, louder")
    spacing = float(hz[1])
    return max(float(good[0]) - spacing, swept[0]), min(float(good[-1]) + spacing, swept[1])


def survey(response: Tensor, rate: int, swept_hz: tuple[float, float]) -> Survey:
    """Of the loudest channel. Each octave takes the deepest decay fit that its range allows."""
    band = usable_band(response, rate, swept_hz)
    found = analyze_response(response[response.square().sum(-1).argmax(), None], rate)
    times = torch.stack([found.values[name][0] for name in ("t30", "t20", "t10")], -1)
    best = times.take_along_dim(times.isfinite().byte().argmax(-1, keepdim=True), -1)[:, 0]
    ranges = found.values["decay_range"][0].nan_to_num(0).tolist()
    octaves = [
        (hz, seconds, span)
        for hz, seconds, span in zip(found.bands_hz, best.tolist(), ranges, strict=True)
        if band[0] <= hz <= band[1]
    ]
    middle = sorted(octaves, key=lambda octave: abs(math.log(octave[0] / 707)))[:2]
    t60 = float(torch.tensor([seconds for _, seconds, _ in middle]).nanmean())
    decay_range = float(torch.tensor([span for _, _, span in middle]).mean())
    band_t60 = {hz: seconds for hz, seconds, _ in octaves if math.isfinite(seconds)}
    return Survey(band, t60, band_t60, decay_range)
