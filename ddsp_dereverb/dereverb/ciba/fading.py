"""Ciba's per-bin decay of a response (equations 11 to 18), with a learnable time constant."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ddsp_dereverb.dsp.checks import Described, check_items, check_plain
from ddsp_dereverb.dsp.curves import OCTAVES_HZ, Curve, Values, interpolate
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.stft import STFT, at_least_single, power, waveform
from ddsp_dereverb.errors import InputError, Message

FADING_STFT = STFT(2048 / 48_000, 512 / 48_000)


class BinT60(Described):
    """How long each bin lasts: `(..., time)` audio to `(..., freq)` seconds.

    With E(k, n) the share of bin k's energy from frame n on, it is the time at which E falls to
    `threshold` (equations 11 to 15). Ciba (2026) calls this T60, though 0.001 is -30 dB.

    Example:
        >>> seconds = torch.arange(8000) / 8000
        >>> tone = torch.sin(2 * math.pi * 1000 * seconds) * 10 ** (-3 * seconds)  # 60 dB in 1 s
        >>> round(BinT60()(tone, 8000)[43].item(), 1)  # the bin at 1 kHz
        0.5
    """

    units: ClassVar = {"threshold": ""}

    def __init__(self, threshold: float = 1e-3) -> None:
        super().__init__()
        self.threshold = threshold

    def forward(self, audio: Tensor, rate: int) -> Tensor:
        density, least = power(FADING_STFT(audio, rate)), self.threshold
        remaining = pad(density.flip(-1).cumsum(-1).flip(-1), (0, 1))
        share = remaining / (remaining[..., :1] + TINY)
        after = (share >= least).sum(-1, keepdim=True).clamp(min=1)
        # The crossing is interpolated between frames, so it passes gradients.
        above, below = share.gather(-1, after - 1), share.gather(-1, after)
        part = ((above - least) / (above - below).clamp(min=1e-9)).clamp(0, 1)
        seconds: Tensor = (after - 1 + part)[..., 0] * FADING_STFT.seconds_per_frame(rate)
        return seconds


_BIN_T60 = BinT60()


def t60_ratio(recorded: Tensor, played: Tensor, rate: int) -> Tensor:
    """`(..., freq)`: how much longer each bin lasts in an aligned recording than in its sweep.

    It is the quotient of their `BinT60`, each taken as at least one hop.

    Example:
        >>> played = torch.randn(1, 8000)
        >>> t60_ratio(played, played, 8000).unique()
        tensor([1.])
    """
    heard, sent = (_BIN_T60(x, rate).clamp(min=FADING_STFT.hop) for x in (recorded, played))
    ratio: Tensor = heard / sent
    return ratio


def ratio_at_rate(ratio: Tensor, rate: int, new_rate: int) -> Tensor:
    return interpolate(ratio, *(FADING_STFT.frequencies(each, ratio) for each in (rate, new_rate)))


class DecayMatrix(nn.Module):
    """Fades a response by exp(-t / (decay(f) ratio(f))), `t` seconds after its direct sound.

    These are Ciba's equations 16 to 18. `decay` is a learnable curve in seconds; Ciba implies
    1 s. The response is `(..., channel, time)` before and after, with its direct sound `lead`
    seconds in. `ratio` is the `(..., channel, freq)` quotient of the recording's `BinT60` and the
    sweep's. `matrix` gives the gains themselves, for a spectrum from `transform`.

    In a call, `decay=` replaces the curve's values by `(batch, point)` seconds at `points_hz`, and
    passes gradients to them. A single response then becomes a batch.

    Example:
        >>> faded = DecayMatrix(decay=0.5)(torch.ones(1, 8000), torch.ones(1, 171), 8000)
        >>> round(faded[0, 4000].item(), 2)  # 1 / e after 0.5 s
        0.37
    """

    def __init__(self, decay: Values = 1.0, points_hz: Sequence[float] = OCTAVES_HZ) -> None:
        super().__init__()
        self.decay = Curve(decay, points_hz, "s")

    @property
    def transform(self) -> STFT:
        """The STFT in whose bins and frames the matrix is: 42.7 ms frames, 10.7 ms apart."""
        return FADING_STFT

    def matrix(
        self,
        ratio: Tensor,
        frames: int,
        rate: int,
        lead: float = 0.0,
        *,
        decay: Values | None = None,
    ) -> Tensor:
        """`(..., freq, frame)` gains for a response whose direct sound is `lead` seconds in."""
        ratio = at_least_single(ratio)
        hz = FADING_STFT.frequencies(rate, ratio)
        if ratio.is_complex() or ratio.shape[-1:] != hz.shape:
            cause = f"the ratio is shaped {tuple(ratio.shape)}"
            remedy = f"give a real (..., {len(hz)}), from BinT60 at this rate"
            raise InputError(Message("bad_shape", cause, remedy))
        frame = torch.arange(frames, device=ratio.device, dtype=ratio.dtype)
        seconds = (frame * FADING_STFT.seconds_per_frame(rate) - lead).clamp(min=0)
        constant = ratio * self.decay.per_item(hz, decay)
        return (-seconds / constant[..., None]).clamp(min=-40).exp()

    def forward(
        self,
        response: Tensor,
        ratio: Tensor,
        rate: int,
        lead: float = 0.0,
        *,
        decay: Values | None = None,
    ) -> Tensor:
        spectrum = FADING_STFT(response, rate)
        for items in (response.shape[:-2], ratio.shape[:-2]):
            if isinstance(decay, Tensor) and items.numel() > 1:
                check_items("the decays", decay.shape[:-1], items)
        faded = spectrum * self.matrix(ratio, spectrum.shape[-1], rate, lead, decay=decay)
        return FADING_STFT.inverse(faded, rate, response.shape[-1])


class OverallDecay(Described):
    """Fades a response by exp(-per_second t) at all frequencies. `per_second` is learnable.

    It follows the decay matrix in Ciba's chain. The response is `(..., time)` before and after, and
    `t` counts seconds from its direct sound, which is `lead` seconds in.

    Example:
        >>> round(OverallDecay(per_second=2.0)(torch.ones(1, 8000), 8000)[0, 4000].item(), 2)
        0.37
    """

    units: ClassVar = {"per_second": ""}

    def __init__(self, per_second: float = 0.0) -> None:
        super().__init__()
        check_plain(per_second)
        if not 0 <= per_second < math.inf:
            cause = f"the overall decay must be 0 or more, not {per_second}"
            raise InputError(Message("bad_setting", cause))
        self.per_second = nn.Parameter(torch.tensor(float(per_second)))

    def forward(self, response: Tensor, rate: int, lead: float = 0.0) -> Tensor:
        response = waveform(response)
        index = torch.arange(response.shape[-1], device=response.device, dtype=response.dtype)
        seconds = (index / rate - lead).clamp(min=0)
        return response * torch.exp(-self.per_second.to(response) * seconds)
