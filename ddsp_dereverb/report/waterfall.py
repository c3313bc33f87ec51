"""A response's spectrum as it dies away. Resonances stand out as ridges."""

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from torch import Tensor

from ddsp_dereverb.acoustics.decay import decibels
from ddsp_dereverb.acoustics.envelope import unit_peak
from ddsp_dereverb.dsp.convolution import fit_length
from ddsp_dereverb.dsp.curves import interpolate, smooth_over_octaves
from ddsp_dereverb.dsp.stft import bin_frequencies, power
from ddsp_dereverb.report.analysis import Analysis
from ddsp_dereverb.report.plots import INK, OCTAVES, new_figure
from ddsp_dereverb.report.quantities import hertz_label

SLICES, RANGE_DB, LOWEST_HZ = 26, 60, 40
# Long enough to part the modes of a small room, which lie a few hertz apart.
WINDOW_SECONDS = 0.2


def decaying_spectra(response: Tensor, rate: int, seconds: float) -> tuple[Tensor, Tensor, Tensor]:
    """Times, frequencies, and `(time, freq)` levels in dB under the highest, by sixth octaves."""
    row, size = unit_peak(response.detach().cpu().float()), round(WINDOW_SECONDS * rate)
    rise, times = size // 40, torch.linspace(0, seconds, SLICES)
    row = torch.nn.functional.pad(row, (rise, 0))[int(row.abs().argmax()) :]
    window = torch.hann_window(2 * (size - rise))[size - rise :]
    window = torch.cat([torch.hann_window(2 * rise)[:rise], window])
    frames = torch.stack([fit_length(row[round(float(at) * rate) :], size) for at in times])
    spectra = smooth_over_octaves(power(torch.fft.rfft(frames * window, 2 * size)), 1 / 6)
    hz = torch.from_numpy(np.geomspace(LOWEST_HZ, min(0.48 * rate, 20_000), 240)).float()
    levels = decibels(interpolate(spectra, bin_frequencies(2 * size, rate, row), hz))
    return times, hz, levels - levels.max()


def waterfall_of(analysis: Analysis, channel: int) -> Figure:
    """Over the channel's reverberation time, or half a second if it has none."""
    response, rate = analysis.response[channel], analysis.rate
    t60 = analysis.value("t20", channel, None)
    seconds = min(max(t60, 0.15), 8) if t60 > 0 else 0.5
    times, hz, levels = (x.numpy() for x in decaying_spectra(response, rate, seconds))
    across, figure = np.log2(hz), new_figure(4.6)
    axes = figure.add_subplot(projection="3d", proj_type="ortho")
    outlines = [
        [(across[0], -RANGE_DB), *zip(across, row, strict=True), (across[-1], -RANGE_DB)]
        for row in levels.clip(min=-RANGE_DB)
    ]
    colours = colormaps["YlGnBu"](np.linspace(0.75, 0.05, SLICES))
    slices = PolyCollection(outlines, facecolors=colours, edgecolors=INK, linewidths=0.4)
    axes.add_collection3d(slices, zs=times, zdir="y")
    slices.set_clip_on(False)
    ticks = [each for each in OCTAVES if each <= hz[-1]]
    axes.set_xticks(np.log2(ticks), list(map(hertz_label, ticks)))
    axes.set(xlim=across[[0, -1]], ylim=(seconds, 0), zlim=(-RANGE_DB, 0))
    axes.set(xlabel="Frequency (Hz)", ylabel="Time (s)", zlabel="Level (dB)")
    axes.locator_params("y", nbins=4)
    axes.locator_params("z", nbins=3)
    axes.xaxis.labelpad = 14
    axes.tick_params(labelsize=9)
    axes.view_init(elev=24, azim=-72)
    axes.set_box_aspect((2.6, 1.5, 0.85), zoom=1.52)
    figure.suptitle("Waterfall", x=0.06, ha="left", fontsize=11, fontweight="bold", color=INK)
    return figure
