"""Functions of frequency that mean the same at every sample rate."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import TypeAlias

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, pad

from ddsp_dereverb.dsp.checks import can_look, check_items, check_plain, shown
from ddsp_dereverb.dsp.devices import constant, pooled
from ddsp_dereverb.dsp.lengths import Lengths, held, marks, within
from ddsp_dereverb.errors import InputError, bad_setting

OCTAVES_HZ = (62.5, 125.0, 250.0, 500.0, 1000.0, 2000.0, 4000.0)
ALL_OCTAVES_HZ = (*OCTAVES_HZ, 8000.0, 16_000.0)
# One number, one for each point, or a tensor of `(..., point)`.
Values: TypeAlias = float | Sequence[float] | Tensor


def interpolate(values: Tensor, points: Tensor, at: Tensor) -> Tensor:
    """Linear interpolation of `(..., point)` values at `(n,)` places; level beyond the ends."""
    if points.shape[-1] == 1:
        return values.expand(*values.shape[:-1], at.shape[-1])
    right = torch.searchsorted(points, at.contiguous()).clamp(1, points.shape[-1] - 1)
    start, end = points.index_select(0, right - 1), points.index_select(0, right)
    share = ((at - start) / (end - start)).clamp(0, 1)
    return torch.lerp(values.index_select(-1, right - 1), values.index_select(-1, right), share)


def over_log_frequency(values: Tensor, points_hz: Sequence[float], hz: Tensor) -> Tensor:
    """`interpolate` along a logarithmic frequency axis."""
    values, last = values.to(hz), len(points_hz) - 1
    if not last or any(high != 2 * low for low, high in pairwise(points_hz)):
        return interpolate(values, constant(points_hz, hz).log(), hz.clamp(min=1).log())
    # Octaves need neither a search nor a table, which a GPU would have to be sent.
    place = (hz / points_hz[0]).clamp(1, 2**last).log2()
    left = place.long().clamp(max=last - 1)
    return values.index_select(-1, left).lerp(values[..., 1:].index_select(-1, left), place - left)


def smooth_over_octaves(density: Tensor, octaves: float, least_bins: int = 1) -> Tensor:
    """The mean of a `(..., freq)` power spectrum over `octaves` around each bin."""
    bins = density.shape[-1]
    index = torch.arange(bins, device=density.device)
    low = torch.minimum((index * 2 ** (-octaves / 2)).long(), index - least_bins).clamp(min=0)
    high = torch.maximum((index * 2 ** (octaves / 2)).long(), index + least_bins) + 1
    high = high.clamp(max=bins)
    # Summed from the top, where audio is weakest, so that quiet bands survive the subtraction.
    exact = density if density.device.type == "mps" else density.double()
    above = pad(exact.flip(-1).cumsum(-1).flip(-1), (0, 1))
    total = above.index_select(-1, low) - above.index_select(-1, high)
    return (total.clamp(min=0) / (high - low)).to(density.dtype)


class Curve(nn.Module):
    """A learnable positive function of frequency.

    Its logarithm is interpolated between control points over log frequency, and stays level below
    the first point and above the last. The default points end at 4 kHz, so training at 8 kHz
    reaches all of them. `points_hz` may be any that rise, such as `ALL_OCTAVES_HZ`, to 16 kHz.

    Between two points, c(f) = c0 (c1 / c0)^u with u = log(f / f0) / log(f1 / f0). It maps `(freq,)`
    hertz to `(freq,)` values, in the unit of `value`: one number, or one for each point.

    Example:
        >>> curve = Curve([1.0, 4.0], points_hz=[100, 400])
        >>> [round(value, 3) for value in curve(torch.tensor([50.0, 200.0, 8000.0])).tolist()]
        [1.0, 2.0, 4.0]
        >>> curve(torch.tensor([200.0]), torch.tensor([[1.0, 1.0], [2.0, 8.0]])).round().tolist()
        [[1.0], [4.0]]
    """

    def __init__(
        self, value: Values, points_hz: Sequence[float] = OCTAVES_HZ, unit: str = ""
    ) -> None:
        super().__init__()
        self.points_hz, self.unit = tuple(map(float, points_hz)), unit
        if not self.points_hz or not all(a < b for a, b in pairwise((0, *self.points_hz))):
            cause = f"a curve's points are at {shown(self.points_hz)} Hz"
            raise bad_setting(cause, "give rising frequencies above 0")
        check_plain(value)
        start = torch.as_tensor(value, dtype=torch.float32)
        self.log_values = nn.Parameter(self._checked(start).log())

    def _checked(self, values: Tensor) -> Tensor:
        points = len(self.points_hz)
        if values.ndim and values.shape[-1] not in (1, points):
            cause = f"a curve with {points} points is given values shaped {tuple(values.shape)}"
            remedy = f"give (batch, {points}), or (batch, 1) for one value per item"
            raise InputError("bad_shape", cause, remedy)
        if can_look(values) and not ((values > 0) & values.isfinite()).all():
            cause = f"a curve must be positive and finite, not {shown(values.unique()[[0, -1]])}"
            raise bad_setting(cause)
        return values.expand(*values.shape[:-1], points)

    @property
    def values(self) -> Tensor:
        """At `points_hz`."""
        return self.log_values.exp()

    def extra_repr(self) -> str:
        return f"{shown(self.values)} {self.unit}".strip() + f" at {shown(self.points_hz)} Hz"

    def forward(self, hz: Tensor, values: Values | None = None) -> Tensor:
        """`values` replace its own, and get gradients. `(..., point)` give `(..., freq)`."""
        hz = hz if hz.is_floating_point() else hz.float()
        if values is None:
            return over_log_frequency(self.log_values, self.points_hz, hz).exp()
        given = values if isinstance(values, Tensor) else torch.tensor(values, dtype=hz.dtype)
        return over_log_frequency(self._checked(given).to(hz).log(), self.points_hz, hz).exp()

    def per_item(
        self, hz: Tensor, values: Values | None, items: Sequence[int] | None = None
    ) -> Tensor:
        """For audio shaped `(*items, channel, time)`. All channels of an item share a curve."""
        curve: Tensor = self(hz, values)
        if items is not None:
            check_items("a curve's values", curve.shape[:-1], items)
        return curve if curve.ndim == 1 else curve[..., None, :]


def band_weight(hz: Tensor, low_hz: float | Tensor, high_hz: float | Tensor) -> Tensor:
    """1 within a band and 0 outside, with smooth edges just inside it."""
    rise, fall = (hz - low_hz) / (0.2 * low_hz + 1e-9), (high_hz - hz) / (0.03 * high_hz)
    return torch.sin(math.pi / 2 * torch.minimum(rise, fall).clamp(0, 1)).square()


def regrid(values: Tensor, bins: int) -> Tensor:
    """A `(..., freq)` curve from 0 Hz to half the rate on `bins` bins: averaged or interpolated."""
    rows = values.reshape(-1, 1, values.shape[-1])
    if bins < values.shape[-1]:
        # Half a bin more at each end centres every average on its bin.
        half = (values.shape[-1] - 1) // (2 * (bins - 1))
        rows = pooled(rows, bins, half)
    else:
        rows = nn.functional.interpolate(rows, bins, mode="linear", align_corners=True)
    return rows.reshape(*values.shape[:-1], bins)


def by_samples(
    values: Tensor, step: int, samples: int, first: int, lengths: Lengths = None
) -> Tensor:
    """`(..., point)` values, `step` samples apart from sample `first`, at every sample.

    They stay level beyond the ends. `lengths` count points.
    """
    skipped = step // 2 - first
    spare = max(math.ceil((samples + skipped) / step) - values.shape[-1], 0)
    rows = pad(held(values, lengths).reshape(-1, 1, values.shape[-1]), (0, spare), "replicate")
    between = nn.functional.interpolate(rows, rows.shape[-1] * step, mode="linear")
    return between[..., skipped : skipped + samples].reshape(*values.shape[:-1], samples)


def moving_mean(values: Tensor, reach: int, lengths: Lengths = None) -> Tensor:
    """The mean of the `reach` neighbours either way along the last axis, fewer at the ends."""

    def means(rows: Tensor) -> Tensor:
        flat = rows.reshape(-1, 1, rows.shape[-1])
        return avg_pool1d(flat, 2 * reach + 1, 1, reach, False, False).reshape(rows.shape)

    if lengths is None:
        return means(values)
    shares = means(marks(lengths, values).to(values.dtype)).clamp(min=1 / (2 * reach + 1))
    return within(means(within(values, lengths)) / shares, lengths)
