import random

import pytest
import torch
from support.decays import noise
from support.rooms import RATE, voice

from ddsp_dereverb import Separator
from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.metrics import si_sdr
from ddsp_dereverb.networks import MaskNetwork
from ddsp_dereverb.networks.cores import mid_side_to_left_right
from ddsp_dereverb.networks.features import compress, whiten
from ddsp_dereverb.simulation.sounds import synthetic_music

SMALL = {"cnn": {"blocks": 3}, "unet": {"levels": 3}, "compact": {"width": 16, "blocks": 1}}


@pytest.mark.parametrize(("core", "count"), [("cnn", 359_438), ("unet", 9_827_330)])
def test_the_published_cores_have_the_published_sizes(core, count):
    assert sum(p.numel() for p in MaskNetwork(core).parameters()) == count


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("core", SMALL)
def test_one_set_of_weights_runs_at_every_rate_and_level(core, channels):
    network = MaskNetwork(core, channels, **SMALL[core]).eval()
    for rate in (8000, 11_025, 44_100, 48_000):
        audio = noise(channels, rate // 4)
        found = network(audio, rate)
        assert found.shape == audio.shape and found.std() > 0
        torch.testing.assert_close(network(audio / 1000, rate) * 1000, found, atol=1e-3, rtol=0)


def test_compression_and_whitening():
    spectrum = torch.tensor([3 + 4j]).reshape(1, 1, 1, 1)
    expected = torch.tensor([0.6, 0.8]) * torch.tensor(6.0).log()
    torch.testing.assert_close(compress(spectrum).flatten(), expected)
    white = whiten(noise(1, 4, 3, 500) * torch.tensor([[1.0], [0.1], [9]]) + 2)
    assert white.mean((1, 3)).abs().max() < 1e-4 and (white.std((1, 3)) - 1).abs().max() < 1e-2


def test_mid_side_masks_do_the_same_in_left_right():
    masks, rotate = noise(1, 4, 1, 1), torch.tensor([[1.0, 1], [1, -1]])
    expected = rotate @ masks.reshape(2, 2) @ rotate / 2
    torch.testing.assert_close(mid_side_to_left_right(masks).reshape(2, 2), expected)


def mixture():
    dialogue = voice(3).expand(2, -1)
    music = synthetic_music(3.5, RATE, random.Random(1))
    return dialogue, dialogue + music * dialogue.std() / music.std()


@pytest.mark.parametrize("rate", [8000, 48_000])
def test_the_shipped_separator_finds_the_voice(rate):
    dialogue, mixed = (resample(x, RATE, rate) for x in mixture())
    found, background = Separator()(mixed, rate)
    torch.testing.assert_close(found + background, mixed)
    before, after = (si_sdr(dialogue.flatten(), x.flatten()) for x in (mixed, found))
    assert after > before + 6


def test_any_channel_count_is_separated_like_mono():
    mono, separator = mixture()[1][:1], Separator()
    expected = separator(mono, RATE)[0]
    for audio in (mono.expand(2, -1), torch.cat([mono, 0 * mono]), mono.expand(5, -1) + 0.1):
        assert si_sdr(expected[0], separator(audio, RATE)[0][0]) > 25


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("core", SMALL)
def test_mono_gives_what_its_copies_on_all_channels_give(core, channels):
    network, audio = MaskNetwork(core, channels, **SMALL[core]).eval(), noise(3, 4000)
    copies = audio[:, None].expand(-1, channels, -1)
    torch.testing.assert_close(network.on_mono(audio, 8000), network(copies, 8000).mean(1))
