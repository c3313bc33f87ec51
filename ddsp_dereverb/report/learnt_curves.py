"""A picture of the decay and epsilon that training has learnt."""

import torch

from ddsp_dereverb.dereverb.ciba.deconvolution import DecayedDeconvolution
from ddsp_dereverb.io.atomic import PathLike, atomic_path
from ddsp_dereverb.report import plots


@torch.no_grad()
def learned_curves(
    path: PathLike, start: DecayedDeconvolution, tuned: DecayedDeconvolution
) -> None:
    hz = torch.logspace(1.6, 4.3, 200)
    figure = plots.new_figure(3.6)
    titles = {"decay_matrix.decay": "Decay time constant (s)", "division.epsilon": "Epsilon"}
    for axes, (name, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        axes.plot(hz, start.get_submodule(name)(hz), color=plots.GREY, label="Start", linewidth=2)
        axes.plot(hz, tuned.get_submodule(name)(hz), color=plots.BLUE, label="Tuned", linewidth=2)
        axes.set_yscale("log")
        plots.octave_axis(axes, "x", float(hz[0]), float(hz[-1]))
        plots.tidy(axes, title)
        axes.legend(frameon=False)
    with atomic_path(path, overwrite=True) as temporary:
        temporary.write_bytes(plots.encode(figure))
