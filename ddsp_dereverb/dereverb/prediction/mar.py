"""Dereverberation by a multichannel autoregressive model (Pérez-López, Politis and Gómez)."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.curves import Curve
from ddsp_dereverb.dsp.lengths import GivenLengths, checked_lengths, within
from ddsp_dereverb.dsp.levels import peak_scale
from ddsp_dereverb.dsp.prediction import LOADING, Prediction, remove_predictable
from ddsp_dereverb.dsp.printing import Described
from ddsp_dereverb.dsp.stft import STFT, frame_sizes, waveform
from ddsp_dereverb.errors import InputError, Message

# The cost grows with the square of channels times taps, and more channels need fewer taps.
MOST_UNKNOWNS = 120
# Rooms decay faster in the treble: the share of the filter's length that is used up to each Hz.
TAPER = {2000: 1.0, 4000: 0.75, 8000: 0.5, 1_000_000: 0.25}


class MAR(Described):
    """Subtracts what each channel's late reverberation has in common with the past of all.

    It takes any layout, since the channels are never mixed on the way to the output: the direct
    sound keeps its direction, in AmbiX and FuMa alike.

    In each bin D = X - X~ G, where X~ holds the frames from `delay` seconds ago back, and G is
    their least-squares fit to X under the weights (d* inv(Phi) d + epsilon)^(p / 2 - 1). Phi is the
    spatial covariance of D (Pérez-López, Politis and Gómez, equations 9 to 13). The audio is
    `(..., channel, time)` before and after.

    Args:
        frame, hop: Of the STFT, in seconds.
        delay: Seconds of early sound that are kept.
        length: Of the filter, in seconds. It is shortened for short clips and for many channels.
        p: Shape of the sparsity norm, from 0 to 1.
        epsilon: Learnable floor of the weights, relative to each bin's mean power.
        iterations, tolerance: It stops after so many, or once the relative change is this small.
        spatial: Whether the norm uses the spatial covariance. Without it and with p = 0, it is WPE.
        taper: Whether the filter gets shorter above 2 kHz.

    Example:
        >>> dry = torch.randn(1, 32_000) * (torch.arange(32_000) % 4000 < 400)  # bursts of noise
        >>> heard = dry + 0.5 * dry.roll(640)
        >>> bool((MAR()(heard, 8000) - dry).norm() < 0.5 * (heard - dry).norm())
        True
    """

    most_unknowns, loading = MOST_UNKNOWNS, LOADING

    units: ClassVar = {"delay": "s", "length": "s"} | dict.fromkeys(
        ("p", "iterations", "tolerance", "spatial", "taper"), ""
    )

    def __init__(
        self,
        frame: float = 0.032,
        hop: float = 0.008,
        delay: float = 0.016,
        length: float = 0.24,
        p: float = 0.0,
        epsilon: float | Sequence[float] = 1e-4,
        iterations: int = 4,
        tolerance: float = 1e-4,
        spatial: bool = True,
        taper: bool = True,
    ) -> None:
        super().__init__()
        if not (0 <= p <= 1 and min(delay, length) >= hop and iterations >= 1):
            remedy = "p is from 0 to 1; delay and length are a hop or more; iterate once"
            raise InputError(Message("bad_setting", "these settings cannot predict", remedy))
        self.transform, self.epsilon = STFT(frame, hop), Curve(epsilon)
        self.delay, self.length, self.p, self.taper = delay, length, p, taper
        self.iterations, self.tolerance, self.spatial = iterations, tolerance, spatial

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that a weights file keeps. `epsilon` is in the `state_dict`."""
        sizes = {"frame": self.transform.frame, "hop": self.transform.hop}
        return sizes | {name: getattr(self, name) for name in self.units}

    @classmethod
    def as_published(cls) -> "MAR":
        return cls(frame=0.016, length=0.16, p=0.25, iterations=10, taper=False)

    def prediction(self, channels: int, share: float = 1.0) -> Prediction:
        hop = self.transform.hop
        taps = max(round(share * min(self.length / hop, self.most_unknowns // channels)), 1)
        delay = round(self.delay / hop)
        rest = self.p, self.iterations, self.tolerance, self.spatial, self.loading
        return Prediction(delay, taps, *rest)

    def forward(
        self, audio: Tensor, rate: int, guide: Tensor | None = None, *, lengths: GivenLengths = None
    ) -> Tensor:
        """`guide` is an estimate of the dry audio, which gives the first weights."""
        audio = waveform(audio, 2)
        own = checked_lengths(lengths, audio)
        scale = peak_scale(within(audio, own))
        size, step = frame_sizes(rate, self.transform.frame, self.transform.hop)

        def all_frames(sound: Tensor) -> Tensor:
            """With every frame that reaches the clip, so that padding adds only silent ones."""
            beyond = max(size // 2 - step, 0)
            return self.transform.forward(pad(within(sound, own) / scale, (0, beyond)), rate)

        spectrum, guess = all_frames(audio), None if guide is None else all_frames(guide)
        epsilon = self.epsilon(self.transform.frequencies(rate, spectrum))
        edges = [0, *(round(hz * self.transform.frame) + 1 for hz in TAPER)]
        bands = [
            (slice(*bins), share if self.taper else 1.0)
            for bins, share in zip(pairwise(edges), TAPER.values(), strict=True)
            if bins[0] < len(epsilon)
        ]
        parts = [
            remove_predictable(
                spectrum[..., band, :],
                self.prediction(audio.shape[-2], share),
                epsilon[band],
                None if guess is None else guess[..., band, :],
            )
            for band, share in bands
        ]
        dry = self.transform.inverse(torch.cat(parts, -2), rate, audio.shape[-1])
        return within(dry * scale, own)
