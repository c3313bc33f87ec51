"""The free-decay estimator of Prego et al., the baseline of Pérez-López, Politis and Gómez."""

from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ddsp_dereverb.acoustics.decay import backward_sum, decibels, fit_line
from ddsp_dereverb.dsp.checks import Described
from ddsp_dereverb.dsp.devices import running_minimum
from ddsp_dereverb.dsp.lengths import GivenLengths, Lengths, checked_lengths, within
from ddsp_dereverb.dsp.levels import TINY, peak_scale
from ddsp_dereverb.dsp.stft import STFT, power, waveform

LONGEST_FRAMES, SHORTEST_FRAMES = 15, 3


def lower_median(values: Tensor) -> Tensor:
    """`nanmedian` along the last axis, in a form that exports and that Apple's GPUs have."""
    middle = ((~values.isnan()).sum(-1, keepdim=True) - 1).clamp(min=0) // 2
    order = values.detach().nan_to_num(torch.inf).argsort(-1)
    return values.gather(-1, order.gather(-1, middle))[..., 0]


class FreeDecayT60(Described):
    """`slope * median + intercept`, over the stretches in which a bin's energy only falls.

    Each bin gives the median decay time of its longest such stretches, of 0.5 s at most. The
    medians compress the range, which the learnable linear map undoes. Its default values were
    fitted on training speech in the rooms of `scripts/reproduce_t60.py`.

    See equations 2 to 4 of Pérez-López, Politis and Gómez. It maps `(..., channel, time)` audio
    to `(...)` seconds, which are NaN where nothing decays.

    Example:
        >>> seconds = torch.arange(32_000) / 8000
        >>> claps = torch.randn(1, 32_000) * 10 ** (-6 * (seconds % 1))  # a T60 of 0.5 s
        >>> round(FreeDecayT60(slope=1, intercept=0)(claps, 8000).item(), 1)  # the median alone
        0.4
    """

    units: ClassVar = {"slope": "", "intercept": "s"}

    def __init__(self, slope: float = 6.664, intercept: float = -2.312) -> None:
        super().__init__()
        self.transform = STFT(0.128, 0.032)
        self.slope = nn.Parameter(torch.tensor(float(slope)))
        self.intercept = nn.Parameter(torch.tensor(float(intercept)))

    def median_decay(self, audio: Tensor, rate: int, lengths: Lengths = None) -> Tensor:
        """Of the first channel of `(..., channel, time)` audio, up to 4 kHz."""
        spectrum = self.transform((audio / peak_scale(audio))[..., 0, :], rate)
        energy = power(spectrum[..., 1 : round(4000 * self.transform.frame), :])
        energy = within(energy, self.transform.frames(lengths, rate))
        windows = pad(energy, (0, LONGEST_FRAMES - 1), value=1e9).unfold(-1, LONGEST_FRAMES, 1)
        falling = (windows[..., 1:] < windows[..., :-1]) & (windows[..., 1:] > 0)
        run = 1 + running_minimum(falling.byte(), -1).sum(-1)
        length = run.amax(-1, keepdim=True).clamp(min=SHORTEST_FRAMES)
        chosen = (run >= length) & (pad(run, (1, -1)) < length)
        # A bin rarely has more than a few stretches of its longest length.
        found, starts = chosen.byte().topk(min(32, chosen.shape[-1]))
        windows = windows.take_along_dim(starts[..., None], -2)
        inside = torch.arange(LONGEST_FRAMES, device=audio.device) < length[..., None]
        remaining = backward_sum(windows * inside)
        level = decibels(remaining / (remaining[..., :1] + TINY))
        line = fit_line(level, torch.zeros_like(starts), length.expand_as(starts))
        seconds = -60 * self.transform.seconds_per_frame(rate) / line.slope.clamp(max=-1e-3)
        return lower_median(lower_median(seconds.masked_fill(found == 0, torch.nan)))

    def forward(self, audio: Tensor, rate: int, *, lengths: GivenLengths = None) -> Tensor:
        audio = waveform(audio, 2)
        own = checked_lengths(lengths, audio)
        median = self.median_decay(within(audio, own), rate, own)
        # One item's NaN must not reach the gradients of the map.
        mapped = self.slope.to(audio) * median.nan_to_num() + self.intercept.to(audio)
        return mapped.masked_fill(median.isnan(), torch.nan)
