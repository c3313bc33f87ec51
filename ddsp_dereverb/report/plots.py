"""Figures of sounds and rooms. They use no global Matplotlib state, so threads may share them."""

import io
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.functional import adaptive_avg_pool1d, pad

from ddsp_dereverb.acoustics.decay import decibels
from ddsp_dereverb.acoustics.envelope import cut, unit_peak
from ddsp_dereverb.dereverb import DecayMatrix, Room
from ddsp_dereverb.dsp.convolution import fit_length
from ddsp_dereverb.dsp.curves import interpolate, smooth_over_octaves
from ddsp_dereverb.dsp.stft import bin_frequencies, power, stft
from ddsp_dereverb.io.atomic import PathLike, atomic_path
from ddsp_dereverb.report.analysis import Analysis
from ddsp_dereverb.report.excerpts import used_channels
from ddsp_dereverb.report.tables import PARAMETERS
from ddsp_dereverb.simulation.parametric import ParametricRoom

INK, GREY, BLUE, ORANGE, GREEN = "#1f2933", "#b8c0c8", "#1f6fb2", "#d9730d", "#2b8a5b"
OCTAVES = {hz: f"{hz}" for hz in (63, 125, 250, 500)}
OCTAVES |= {1000 * khz: f"{khz}k" for khz in (1, 2, 4, 8, 16)}
HEADING: Any = {"fontsize": 11, "fontweight": "bold", "color": INK}
SPECTROGRAM: Any = {"cmap": "magma", "vmin": -65, "vmax": 0, "origin": "lower"}
SLICES, WATERFALL_DB = 26, 60
SILENCE_DB = -180  # under which nothing is raised to the top of a plot
# Long enough to part the modes of a small room, which lie a few hertz apart.
WINDOW_SECONDS = 0.2


def new_figure(inches_high: float = 3.3) -> Figure:
    return Figure((10, inches_high), dpi=130, layout="constrained")


def encode(figure: Figure, format: str = "png") -> bytes:
    if engine := figure.get_layout_engine():  # for which `savefig` would draw everything twice
        engine.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(data := io.BytesIO(), format=format)
    return data.getvalue()


def save(figure: Figure, path: PathLike, overwrite: bool) -> None:
    with atomic_path(path, overwrite) as temporary:
        temporary.write_bytes(encode(figure))


def tidy(axes: Axes, title: str, grid: bool = True) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_title(title, loc="left", **HEADING)
    axes.tick_params(labelsize=9)
    if grid:
        axes.grid(color="#e6e9ec")
        axes.set_axisbelow(True)


def over_octaves(axes: Axes, title: str, lowest: float, highest: float, which: str = "x") -> None:
    """`tidy`, with frequency on one axis. Only along x does it get a grid."""
    axes.set(**{f"{which}scale": "log", f"{which}lim": (lowest, highest)})
    axis = axes.xaxis if which == "x" else axes.yaxis
    ticks = [hz for hz in OCTAVES if lowest <= hz <= highest]
    axis.set_ticks(ticks, [OCTAVES[hz] for hz in ticks])
    axis.set_ticks([], minor=True)
    axis.set_label_text("Frequency (Hz)")
    tidy(axes, title, grid=which == "x")


def warped_levels(clips: Iterable[Tensor], rate: int) -> tuple[list[np.ndarray], dict[str, float]]:
    """Spectrograms in dB under their common top, and the heights of labels from 0 to 1.

    Rows go as the root of hertz. That gives the voice's harmonics room, and still shows the treble.
    """
    clips = [torch.atleast_2d(audio.detach().cpu().float()) for audio in clips]
    rows = [audio[min(used_channels(clips[0])[0], len(audio) - 1)] for audio in clips]
    peak = max(float(row.abs().max()) for row in rows) or 1.0
    hop = min(max(max(map(len, rows)) / rate / 2400, 0.002), 0.032)
    powers = [power(stft(row / peak, rate, 0.032, hop)) for row in rows]
    levels = [decibels(adaptive_avg_pool1d(p, min(p.shape[-1], 1200))) for p in powers]
    top = max(-60.0, *(float(np.quantile(level.numpy(), 0.9995)) for level in levels))
    highest, own = min(rate / 2, 16_000), torch.linspace(0, rate / 2, len(levels[0]))
    lowest = math.sqrt(60 / highest)
    shown = highest * torch.linspace(lowest, 1, 400).square()
    warped = [(interpolate(level.T, own, shown).T - top).numpy() for level in levels]
    ticks = (hz for hz in OCTAVES if hz == 250 or 1000 <= hz <= highest)
    marks = {OCTAVES[hz]: (math.sqrt(hz / highest) - lowest) / (1 - lowest) for hz in ticks}
    return warped, marks


def spectrograms(clips: Mapping[str, Tensor], rate: int) -> Figure:
    """The first channel in use of each clip, one above the other and on one scale of colour."""
    levels, marks = warped_levels(clips.values(), rate)
    lengths = [audio.shape[-1] / rate for audio in clips.values()]
    figure = new_figure(0.6 + 2.3 * len(clips))
    panels = figure.subplots(len(clips), sharex=True, squeeze=False)[:, 0]
    for axes, title, seconds, level in zip(panels, clips, lengths, levels, strict=True):
        image = axes.imshow(level, aspect="auto", extent=(0, seconds, 0, 1), **SPECTROGRAM)
        axes.set_yticks(list(marks.values()), list(marks))
        axes.set_ylabel("Frequency (Hz)")
        tidy(axes, title, grid=False)
    panels[-1].set(xlabel="Time (s)", xlim=(0, max(lengths)))
    figure.colorbar(image, ax=list(panels), label="Level (dB)", pad=0.015, aspect=17 * len(clips))
    return figure


def responses(curves: Mapping[str, Tensor], rate: int) -> Figure:
    """Level over time and over frequency of `(time,)` responses, each timed from its peak."""
    figure = new_figure()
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
        usual = spectrum.quantile(0.75).clamp(min=SILENCE_DB)
        over_frequency.plot(edges[1:], spectrum - usual, colour, lw=1.2)
    over_time.set(xlabel="Time (s)", ylabel="Level (dB)", ylim=(-100, 3), xlim=time[[0, -1]])
    over_frequency.set(ylabel="Level (dB)", ylim=(-40, 20))
    tidy(over_time, "Impulse response")
    over_octaves(over_frequency, "Frequency response", 40, rate / 2)
    if len(curves) > 1:
        over_time.legend(frameon=False, loc="upper right")
    return figure


def decay_matrix(stage: DecayMatrix, room: Room, channel: int) -> Figure:
    """The weights that are laid over the spectrogram of the room's response."""
    figure = new_figure()
    axes = figure.subplots()
    step = stage.transform.seconds_per_frame(room.rate)
    time = np.arange(0, room.response.shape[-1] / room.rate, step)
    hertz = stage.transform.frequencies(room.rate, room.ratio).numpy(force=True)
    weights = stage.matrix(room.ratio, len(time), room.rate)[channel].numpy(force=True)
    mesh = axes.pcolormesh(time, hertz[1:], weights[1:], cmap="viridis")
    over_octaves(axes, "Decay matrix", 50, float(hertz[-1]), "y")
    axes.set_xlabel("Time (s)")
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
    if len(bands) == 1:  # which has room for all this beside its falling curve
        panels[0].legend(loc="upper right", ncols=2, fontsize=8)
        panels[0].set(xlabel="Time (s)", ylabel="Level (dB)")
        return figure
    handles = {str(line.get_label()): line for axes in figure.axes for line in axes.lines}
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=6, frameon=False)
    figure.supxlabel("Time (s)", fontsize=10)
    figure.supylabel("Level (dB)", fontsize=10)
    return figure


def draw_decay(axes: Axes, analysis: Analysis, channel: int, band: int | None) -> None:
    curves, row = analysis.parameters._curves, (channel, -1 if band is None else band)
    values = analysis.values(channel, band)
    found = math.isfinite(values["decay_range"])
    crossing, energy = int(curves.crossing[row]), curves.energy[row]
    shown = min(max(round(1.4 * crossing), 100), len(energy)) if found else len(energy)
    time = np.arange(shown) * curves.step
    block = max(shown // 250, 1)
    smooth = decibels(energy[:shown].unfold(0, block, block).mean(-1))
    top = smooth.max().clamp(min=SILENCE_DB)
    axes.plot(time[::block][: len(smooth)], smooth - top, GREY, lw=0.8, label="Energy")
    if found:
        level = curves.level[row][: min(crossing, shown)]
        axes.plot(time[: len(level)], level, INK, lw=1.4, label="Decay curve")
        noise = float(decibels(curves.noise[row]) - top)
        axes.axhline(noise, color="#b3261e", lw=1, ls=":", label="Noise floor")
    for key, colour in (("edt", GREEN), ("t20", ORANGE), ("t30", BLUE)):
        if math.isfinite(values[key]):
            fit = curves.fits[key]
            steps = np.array([0, 1.5 * int(fit.stop[row])])
            line = float(fit.intercept[row]) + float(fit.slope[row]) * steps
            label = f"{PARAMETERS[key].label} fit"
            axes.plot(steps * curves.step, line, colour, lw=1.2, ls="--", label=label)
    axes.set(xlim=(0, time[-1]), ylim=(-100, 3))
    tidy(axes, "Broadband" if band is None else f"{analysis.band_name(band)} Hz")


def over_frequency(analysis: Analysis, channel: int, *panels: Sequence[str]) -> Figure:
    """Parameters over frequency. Each panel is a list of parameters with the same unit."""
    figure = new_figure()
    hz = analysis.parameters.bands_hz
    for axes, keys in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        first, labels = PARAMETERS[keys[0]], [PARAMETERS[key].label for key in keys]
        rows = first.scale * torch.stack([analysis.parameters.values[key][channel] for key in keys])
        for row, label, colour in zip(rows, labels, (BLUE, ORANGE, GREEN), strict=False):
            axes.plot(hz, row, "o-", color=colour, ms=4, label=label)
        over_octaves(axes, first._replace(label=", ".join(labels)).title, hz[0] / 1.2, hz[-1] * 1.2)
        if not rows.isfinite().any():
            axes.text(0.5, 0.5, "No band has a value", ha="center", transform=axes.transAxes)
            axes.set_yticks([])
        elif first.unit != "dB":
            axes.set_ylim(0, axes.get_ylim()[1] * 1.05)
        if len(keys) > 1:
            axes.legend(frameon=False)
    return figure


def decaying_spectra(response: Tensor, rate: int, seconds: float) -> tuple[Tensor, Tensor, Tensor]:
    """Times, frequencies, and `(time, freq)` levels in dB under the highest, by sixth octaves."""
    row, size = unit_peak(response.detach().cpu().float()), round(WINDOW_SECONDS * rate)
    rise, times = size // 40, torch.linspace(0, seconds, SLICES)
    row = pad(row, (rise, 0))[int(row.abs().argmax()) :]
    window = torch.hann_window(2 * (size - rise))[size - rise :]
    window = torch.cat([torch.hann_window(2 * rise)[:rise], window])
    frames = torch.stack([fit_length(row[round(float(at) * rate) :], size) for at in times])
    spectra = smooth_over_octaves(power(torch.fft.rfft(frames * window, 2 * size)), 1 / 6)
    hz = torch.from_numpy(np.geomspace(40, min(0.48 * rate, 20_000), 240)).float()
    levels = decibels(interpolate(spectra, bin_frequencies(2 * size, rate, row), hz))
    return times, hz, levels - levels.max().clamp(min=SILENCE_DB)


def waterfall(analysis: Analysis, channel: int) -> Figure:
    """The spectrum as it dies away over the channel's T60. Resonances stand out as ridges."""
    response, rate = analysis.response[channel], analysis.rate
    t60 = analysis.values(channel, None)["t20"]
    seconds = min(max(t60, 0.15), 8) if t60 > 0 else 0.5
    times, hz, levels = (x.numpy() for x in decaying_spectra(response, rate, seconds))
    across, figure = np.log2(hz), new_figure(4.6)
    axes = figure.add_subplot(projection="3d", proj_type="ortho")
    left, right = ((edge, -WATERFALL_DB) for edge in across[[0, -1]])
    outlines = [[left, *zip(across, row, strict=True), right] for row in levels.clip(-WATERFALL_DB)]
    colours = colormaps["YlGnBu"](np.linspace(0.75, 0.05, SLICES))
    slices = PolyCollection(outlines, facecolors=colours, edgecolors=INK, linewidths=0.4)
    axes.add_collection3d(slices, zs=times, zdir="y")
    slices.set_clip_on(False)
    ticks = [each for each in OCTAVES if each <= hz[-1]]
    axes.set_xticks(np.log2(ticks), [OCTAVES[each] for each in ticks])
    axes.set(xlim=across[[0, -1]], ylim=(seconds, 0), zlim=(-WATERFALL_DB, 0))
    axes.set(xlabel="Frequency (Hz)", ylabel="Time (s)", zlabel="Level (dB)")
    axes.locator_params("y", nbins=4)
    axes.locator_params("z", nbins=3)
    axes.xaxis.labelpad = 14
    axes.tick_params(labelsize=9)
    axes.view_init(elev=24, azim=-72)
    axes.set_box_aspect((2.6, 1.5, 0.85), zoom=1.52)
    figure.suptitle("Waterfall", x=0.06, ha="left", **HEADING)
    return figure


@torch.no_grad()
def room_figure(room: ParametricRoom, rate: int) -> Figure:
    """The fitted curves, as far as this rate reaches."""
    hz = torch.logspace(math.log10(62.5), math.log10(min(rate / 2, 16_000)), 120)
    curves, figure = room.curves(hz), new_figure()
    panels = times, gains, levels = figure.subplots(1, 3)
    times.plot(hz, curves.t60, BLUE)
    times.set_ylim(0, 1.15 * float(curves.t60.max()))
    for name, colour in (("direct", INK), ("early", ORANGE), ("late", BLUE)):
        gains.plot(hz, decibels(getattr(curves, name)), colour, label=name.capitalize())
    if room.speech_db:
        levels.plot(room.points_hz, room.speech_db, GREEN, label="Speech")
        levels.set_ylim(float(decibels(curves.noise.min())) - 5, max(room.speech_db) + 5)
    levels.plot(hz, decibels(curves.noise), GREY, label="Noise floor")
    titles = "T60 (s)", "Levels in the response (dB)", "Levels per octave (dBFS)"
    for axes, title in zip(panels, titles, strict=True):
        over_octaves(axes, title, 62.5, float(hz[-1]))
    for axes in (gains, levels):
        axes.legend(frameon=False, fontsize=9)
    return figure


@torch.no_grad()
def learned_curves(path: PathLike, start: nn.Module, tuned: nn.Module) -> None:
    """Write the decay and epsilon of a `DecayedDeconvolution` before and after its training."""
    hz = torch.logspace(1.6, 4.3, 200)
    figure = new_figure(3.6)
    titles = {"decay_matrix.decay": "Decay time constant (s)", "division.epsilon": "Epsilon"}
    for axes, (name, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        axes.plot(hz, start.get_submodule(name)(hz), color=GREY, label="Start", linewidth=2)
        axes.plot(hz, tuned.get_submodule(name)(hz), color=BLUE, label="Tuned", linewidth=2)
        axes.set_yscale("log")
        over_octaves(axes, title, float(hz[0]), float(hz[-1]))
        axes.legend(frameon=False)
    save(figure, path, overwrite=True)
