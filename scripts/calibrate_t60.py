"""Calibrate a T60 network's confidence in measured rooms that its training held out.

    python scripts/calibrate_t60.py WEIGHTS OUTPUT data.speech=SPEECH data.rooms=ROOMS ...

The overrides are those of the run that made WEIGHTS. An estimate is right if it lies within a
factor of 1.2 of the T20 of the 1 kHz octave. The logarithm of the network's spread gets the slope
and the shift under which its hits and misses are likeliest, and they are folded into its last
layer. The tables are of other takes than the fit's.
"""

import math

import click
import torch
from tabulate import tabulate
from torch import Tensor

from ddsp_dereverb.blind_t60.estimator import MIDDLE, TOLERANCE, chance_of_being_right
from ddsp_dereverb.blind_t60.identification import RATE
from ddsp_dereverb.cli.console import guarded
from ddsp_dereverb.io import load_weights, save_weights
from ddsp_dereverb.networks.decay_time import OCTAVES_HZ
from ddsp_dereverb.training.config import compose
from ddsp_dereverb.training.data import make_batches

MEASURED = ["data.scene.measured=1", "data.scene.double_slope=0", "data.scene.drums=0"]
SECONDS, SHORTEST_T60 = (6, 12, 20), 0.15


@torch.no_grad()
def judged(network: torch.nn.Module, overrides: list[str], count: int) -> tuple[Tensor, Tensor]:
    """For each take, the log of the spread, and whether the estimate is right."""
    (config,) = compose("train", ["experiment=t60_everyday", *overrides, *MEASURED])
    batches, rows = make_batches(config.data, "validation", config.seed, count), []
    for number in range(count):
        batches.seconds = SECONDS[number % len(SECONDS)]
        batch = batches[number]
        found, truth = network(batch["input"], RATE)[..., MIDDLE], batch["target"][:, MIDDLE]
        right = (found[:, 0] - truth.log()).abs() < math.log(TOLERANCE)
        rows.append(torch.stack([found[:, 1], right.float()], 1)[truth >= SHORTEST_T60])
    return torch.cat(rows).unbind(1)


def fitted(log_spread: Tensor, right: Tensor) -> tuple[float, float]:
    line = torch.tensor([1.0, 0.0], requires_grad=True)
    optimiser = torch.optim.Adam([line], 0.03)
    for _ in range(1000):
        optimiser.zero_grad()
        chance = chance_of_being_right((line[0] * log_spread + line[1]).exp())
        torch.nn.functional.binary_cross_entropy(chance, right).backward()
        optimiser.step()
    return tuple(line.tolist())


def reliability(log_spread: Tensor, right: Tensor) -> str:
    chance = chance_of_being_right(log_spread.exp())
    bins = torch.bucketize(chance, torch.tensor([0.5, 0.7, 0.85]))
    rows = [
        [chance[inside].mean(), right[inside].mean(), inside.sum()]
        for inside in (bins == each for each in bins.unique())
    ]
    return tabulate(rows, ["stated", "right", "takes"], "github", floatfmt=(".2f", ".2f", ".0f"))


@click.command(help=__doc__)
@click.argument("weights")
@click.argument("output")
@click.argument("overrides", nargs=-1)
@click.option("--batches", type=click.IntRange(6), default=120, help="Half are for the fit.")
@guarded
def main(weights: str, output: str, overrides: tuple[str, ...], batches: int) -> None:
    network = load_weights(weights).requires_grad_(False)
    spreads, right = judged(network, list(overrides), batches)
    half = len(right) // 2
    slope, shift = fitted(spreads[:half], right[:half])
    click.echo(f"Before\n{reliability(spreads[half:], right[half:])}")
    click.echo(f"After\n{reliability(slope * spreads[half:] + shift, right[half:])}")
    layer, rows = network.head[-1], slice(len(OCTAVES_HZ), None)
    layer.weight[rows] *= slope
    # The network takes 0.5 from what this layer gives.
    layer.bias[rows] = slope * (layer.bias[rows] - 0.5) + shift + 0.5
    save_weights(network, output)


if __name__ == "__main__":
    main()
