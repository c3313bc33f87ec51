"""Separate talkers go through the network together, and come out as they would alone."""

import random

import torch

from ddsp_dereverb.dereverb.blind import apply_network
from ddsp_dereverb.pretrained import load_shipped
from ddsp_dereverb.simulation.sounds import synthetic_voice


def test_all_separate_talkers_share_one_call():
    network, calls = load_shipped("dereverb"), []
    voices = torch.stack([synthetic_voice(3, 8000, random.Random(seed)) for seed in range(3)])
    turns = torch.arange(24_000) // 8000 == torch.arange(3)[:, None]
    talkers = voices[:, :24_000] * (turns + 0.01)
    audio = torch.stack([talkers, talkers.roll(1, 0)])
    alone = apply_network(network, audio.flatten(0, 1)[:, None], 8000).view_as(audio)
    network.register_forward_hook(lambda _, inputs, __: calls.append(len(inputs[0])))
    together = apply_network(network, audio, 8000)
    assert calls == [2, 4]
    torch.testing.assert_close(together, alone, atol=1e-3 * alone.abs().max(), rtol=0)
