"""A small live network with random weights, which is quick to export."""

import sys

import torch

from ddsp_dereverb.networks import LiveNetwork

COMMAND = [sys.executable, "-c", "from ddsp_dereverb.cli import main; main()"]


def small_network():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return LiveNetwork(16, 1, 8, 12, iterations=2).eval().requires_grad_(False)


def error_db(found, expected):
    found, expected = (torch.as_tensor(each).detach() for each in (found, expected))
    return float(20 * ((found - expected).norm() / expected.norm() + 1e-12).log10())
