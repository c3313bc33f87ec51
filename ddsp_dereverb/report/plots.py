"""Figures of sounds and rooms. They use no global Matplotlib state, so threads may share them."""

import io
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

from ddsp_dereverb.acoustics.decay import decibels
from ddsp_dereverb.acoustics.envelope import cut, unit_peak
from ddsp_dereverb.dsp.stft import power, stft
from ddsp_dereverb.report.analysis import Analysis
from ddsp_dereverb.report.quantities import PARAMETERS, hertz_label

WIDTH, DOTS_PER_INCH = 10.0, 130
INK, GREY, BLUE, ORANGE, GREEN = "#1f2933", "#b8c0c8", "#1f6fb2", "#d9730d", "#2b8a5b"
OCTAVES = (63, 125, 250, 500, 1000, 2000, 4000, 8000, 16_000)
SPECTROGRAM_RANGE = 65  # dB


def new_figure(height: float, width: float = WIDTH) -> Figure:
    return Figure((width, height), DOTS_PER_INCH, layout="constrained")


def encode(figure: Figure, format: str = "png") -> bytes:
    data = io.BytesIO()
    figure.savefig(data, format=format)
    return data.getvalue()


def tidy(axes: Axes, title: str = "", grid: bool = True) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_title(title, loc="left", fontsize=11, fontweight="bold", color=INK)
    axes.tick_params(labelsize=9)
    if grid:
        axes.grid(color="#e6e9ec")
        axes.set_axisbelow(True)


def octave_axis(axes: Axes, which: str, lowest: float, highest: float) -> None:
    axes.set(**{f"{which}scale": "log", f"{which}lim": (lowest, highest)})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_ticks([hz for hz in OCTAVES if lowest <= hz <= highest])
    axis.set_major_formatter(FuncFormatter(lambda hz, _: hertz_label(hz)))
    axis.set_minor_locator(NullLocator())
    axis.set_label_text("Frequency (Hz)")


class Warped(NamedTuple):
    """Spectrograms in dB under their common top. Row by row, `heights` go as the root of hertz.

    That gives the voice's harmonics room, and still shows the treble. `marks` are heights by label.
    """

    levels: list[np.ndarray]
    heights: np.ndarray
    marks: dict[str, float]


def warped_levels(clips: Iterable[Tensor], rate: int) -> Warped:
    """Of the first channel of each clip."""
    rows = [torch.atleast_2d(audio.detach().cpu().float())[0] for audio in clips]
    peak = max(float(row.abs().max()) for row in rows) or 1.0
    hop = min(max(max(map(len, rows)) / rate / 2400, 0.002), 0.032)
    powers = [power(stft(row / peak, rate, 0.032, hop)) for row in rows]
    levels = [decibels(adaptive_avg_pool1d(p, min(p.shape[-1], 1200))).numpy() for p in powers]
    top = max(-60.0, *(float(np.quantile(level, 0.9995)) for level in levels))
    highest, own = min(rate / 2, 16_000), np.linspace(0, rate / 2, len(levels[0]))
    heights = np.linspace(math.sqrt(60 / highest), 1, 400)
    warped = [
        np.stack([np.interp(heights**2 * highest, own, frame) for frame in level.T], 1) - top
        for level in levels
    ]
    ticks = [hz for hz in OCTAVES[2:] if hz <= highest and hz != 500]
    return Warped(warped, heights, {hertz_label(hz): math.sqrt(hz / highest) for hz in ticks})


def spectrograms(clips: Mapping[str, Tensor], rate: int) -> Figure:
    """The first channel of each clip, one above the other and on one scale of colour."""
    levels, heights, marks = warped_levels(clips.values(), rate)
    lengths = [audio.shape[-1] / rate for audio in clips.values()]
    figure = new_figure(0.6 + 2.3 * len(clips))
    panels = figure.subplots(len(clips), sharex=True, squeeze=False)[:, 0]
    for axes, title, seconds, level in zip(panels, clips, lengths, levels, strict=True):
        image = axes.imshow(
            level,
            cmap="magma",
            vmin=-SPECTROGRAM_RANGE,
            vmax=0,
            origin="lower",
            aspect="auto",
            extent=(0, seconds, heights[0], 1),
        )
        axes.set_yticks(list(marks.values()), list(marks))
        axes.set_ylabel("Frequency (Hz)")
        tidy(axes, title, grid=False)
    panels[-1].set(xlabel="Time (s)", xlim=(0, max(lengths)))
    figure.colorbar(image, ax=list(panels), label="Level (dB)", pad=0.015, aspect=17 * len(clips))
    return figure


def responses(curves: Mapping[str, Tensor], rate: int) -> Figure:
    """Level over time and over frequency of `(time,)` responses, each timed from its peak."""
    figure = new_figure(3.3)
    over_time, over_frequency = figure.subplots(1, 2, width_ratios=(3, 2))
    lead, block = round(0.05 * rate), max(round(0.001 * rate), 1)
    first = next(iter(curves.values()))
    count = max((len(first) - int(first.abs().argmax()) + lead) // block, 60)
    edges = np.geomspace(40, rate / 2, 120)
    for (label, response), colour in zip(curves.items(), (BLUE, ORANGE), strict=False):
        row = unit_peak(response.detach().cpu().float())
        energy = cut(row, row.abs().argmax() - lead, count * block).square().view(count, block)
        level = decibels(energy.sum(-1))
        time = (np.arange(count) * block - lead) / rate
        over_time.plot(time, level - level.max().clamp(min=0), colour, lw=0.7, label=label)
        size = max(len(row), rate)
        summed = power(torch.fft.rfft(row.double(), size)).cumsum(0).numpy()
        at_edges = np.interp(edges * size / rate, np.arange(len(summed)), summed)
        spectrum = decibels(torch.from_numpy(np.diff(at_edges) / np.diff(edges)))
        over_frequency.plot(edges[1:], spectrum - spectrum.quantile(0.75), colour, lw=1.2)
    over_time.set(xlabel="Time (s)", ylabel="Level (dB)", ylim=(-100, 3), xlim=time[[0, -1]])
    over_frequency.set(ylabel="Level (dB)", ylim=(-40, 20))
    octave_axis(over_frequency, "x", 40, rate / 2)
    tidy(over_time, "Impulse response")
    tidy(over_frequency, "Frequency response")
    if len(curves) > 1:
        over_time.legend(frameon=False, loc="upper right")
    return figure


def decay_matrix(matrix: Tensor, hz: Tensor, seconds: Tensor) -> Figure:
    """The `(freq, frame)` weights that are laid over the response's spectrogram."""
    figure = new_figure(3.3)
    axes = figure.subplots()
    weights, hertz, time = (x.detach().cpu().float().numpy() for x in (matrix, hz, seconds))
    mesh = axes.pcolormesh(time, hertz[1:], weights[1:], cmap="viridis", vmin=0)
    octave_axis(axes, "y", 50, float(hertz[-1]))
    axes.set_xlabel("Time (s)")
    tidy(axes, "Decay matrix", grid=False)
    figure.colorbar(mesh, label="Weight", pad=0.015)
    return figure


def decay_curves(analysis: Analysis, channel: int, bands: Sequence[int | None]) -> Figure:
    """Each band's energy and decay curve, with the fitted lines and the noise floor."""
    columns = min(len(bands), 4 if len(bands) > 12 else 3)
    lines = math.ceil(len(bands) / columns)
    figure = new_figure(0.9 + 1.9 * lines if len(bands) > 1 else 3.6)
    panels = figure.subplots(lines, columns, sharey=True, squeeze=False).ravel()
    for axes, band in zip(panels, bands, strict=False):
        draw_decay(axes, analysis, channel, band)
    for axes in panels[len(bands) :]:
        axes.remove()
    handles = {line.get_label(): line for axes in panels[: len(bands)] for line in axes.lines}
    if len(bands) == 1:  # which has room for all this beside its falling curve
        panels[0].legend(loc="upper right", ncols=2, fontsize=8)
        panels[0].set(xlabel="Time (s)", ylabel="Level (dB)")
        return figure
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=6, frameon=False)
    figure.supxlabel("Time (s)", fontsize=10)
    figure.supylabel("Level (dB)", fontsize=10)
    return figure


def draw_decay(axes: Axes, analysis: Analysis, channel: int, band: int | None) -> None:
    curves, row = analysis.parameters._curves, (channel, -1 if band is None else band)
    found = math.isfinite(analysis.value("decay_range", channel, band))
    crossing, energy = int(curves.crossing[row]), curves.energy[row]
    shown = min(max(round(1.4 * crossing), 100), len(energy)) if found else len(energy)
    time = np.arange(shown) * curves.step
    block = max(shown // 250, 1)
    smooth = decibels(energy[:shown].unfold(0, block, block).mean(-1))
    top = smooth.max()
    axes.plot(time[::block][: len(smooth)], smooth - top, GREY, lw=0.8, label="Energy")
    if found:
        level = curves.level[row][: min(crossing, shown)]
        axes.plot(time[: len(level)], level, INK, lw=1.4, label="Decay curve")
        noise = float(decibels(curves.noise[row]) - top)
        axes.axhline(noise, color="#b3261e", lw=1, ls=":", label="Noise floor")
    for key, colour in (("edt", GREEN), ("t20", ORANGE), ("t30", BLUE)):
        if math.isfinite(analysis.value(key, channel, band)):
            fit = curves.fits[key]
            steps = np.array([0, 1.5 * int(fit.stop[row])])
            line = float(fit.intercept[row]) + float(fit.slope[row]) * steps
            label = f"{PARAMETERS[key].label} fit"
            axes.plot(steps * curves.step, line, colour, lw=1.2, ls="--", label=label)
    axes.set(xlim=(0, time[-1]), ylim=(-100, 3))
    tidy(axes, "Broadband" if band is None else f"{analysis.band_name(band)} Hz")


def over_frequency(analysis: Analysis, channel: int, *panels: Sequence[str]) -> Figure:
    """Parameters over frequency. Each panel is a list of parameters with the same unit."""
    figure = new_figure(3.3)
    hz = analysis.parameters.bands_hz
    for axes, keys in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        drawn = False
        for key, colour in zip(keys, (BLUE, ORANGE, GREEN), strict=False):
            values = analysis.parameters.values[key][channel] * PARAMETERS[key].scale
            axes.plot(hz, values, "o-", color=colour, ms=4, label=PARAMETERS[key].label)
            drawn |= bool(values.isfinite().any())
        octave_axis(axes, "x", hz[0] / 1.2, hz[-1] * 1.2)
        unit = PARAMETERS[keys[0]].unit
        tidy(axes, ", ".join(PARAMETERS[key].label for key in keys) + f" ({unit})" * bool(unit))
        if not drawn:
            axes.text(0.5, 0.5, "No band has a value", ha="center", transform=axes.transAxes)
            axes.set_yticks([])
        elif unit != "dB":
            axes.set_ylim(0, axes.get_ylim()[1] * 1.05)
        if len(keys) > 1:
            axes.legend(frameon=False)
    return figure
