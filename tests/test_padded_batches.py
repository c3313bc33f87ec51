"""A clip's result depends on nothing but the clip."""

import functools
import random

import pytest
import torch
from support.decays import noise
from support.rooms import RATE, profile, record, taps, voice
from support.training import small_recogniser
from torch import nn
from torch.nn.functional import pad

from ddsp_dereverb import BlindT60, Dereverb, InputError, Room, Separator
from ddsp_dereverb.batches import BatchOptions, dereverb_files, separate_files
from ddsp_dereverb.dereverb import MAR
from ddsp_dereverb.io import read_audio, write_audio
from ddsp_dereverb.metrics import losses, restoration
from ddsp_dereverb.metrics.adversarial import AdversarialLoss
from ddsp_dereverb.metrics.speech_features import SpeechFeatureLoss
from ddsp_dereverb.metrics.timbre import TimbreLoss
from ddsp_dereverb.networks import MaskNetwork
from ddsp_dereverb.pretrained import default_chain, load_shipped
from ddsp_dereverb.simulation.rooms import SimulatedRoom
from ddsp_dereverb.simulation.sounds import synthetic_music
from ddsp_dereverb.training.task import Task

# They end in the middle of a sound, on odd and even frames, and one 10 ms before the batch does.
# The longest outlast the 2 s over which the networks judge a level.
SAMPLES = (5_137, 17_520, 8_192, 17_600)


@functools.cache
def clip(seed, samples, channels, rate):
    dry, response = voice(samples / RATE + 1, rate, seed), taps(seed % 2, channels, rate)
    return record(dry, response, 35, seed)[:, : samples * rate // RATE]


def clips(channels=1, samples=SAMPLES, rate=RATE):
    return [clip(seed, n, channels, rate).clone() for seed, n in enumerate(samples)]


def padded(items, filler=float("nan")):
    lengths = torch.tensor([item.shape[-1] for item in items])
    size = int(lengths.max())
    return torch.stack([pad(x, (0, size - x.shape[-1]), value=filler) for x in items]), lengths


def agreement_db(found, wanted):
    return float(20 * (wanted.norm() / (found - wanted).norm().clamp(min=1e-20)).log10())


def assert_as_alone(batch, alone):
    figures = [agreement_db(a[..., : b.shape[-1]], b) for a, b in zip(batch, alone, strict=True)]
    assert min(figures) > 60, figures
    assert not any(a[..., b.shape[-1] :].any() for a, b in zip(batch, alone, strict=True))


@torch.no_grad()
def check(model, items, rate=RATE):
    audio, lengths = padded(items)
    assert_as_alone(model(audio, rate, lengths=lengths), [model(x[None], rate)[0] for x in items])


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("method", ["auto", "neural", "quick", "mar", "live"])
def test_blind_methods(method, channels):
    check(Dereverb(method=method), clips(channels))


@pytest.mark.parametrize("method", ["auto", "inverse", "cepstral"])
def test_methods_with_a_profile(method):
    check(Dereverb(profile(), method), clips())


@pytest.mark.parametrize("room", [None, 0])
def test_the_chain_of_the_mask_networks(room):
    check(Dereverb(room if room is None else profile(), tuned=load_shipped("dereverb")), clips())


def test_at_a_rate_that_is_resampled():
    check(Dereverb(), clips(samples=SAMPLES[:2], rate=44_100), 44_100)


def test_echoes_music_clipping_and_a_clip_too_short_to_clean():
    dry = voice(4)[:, :29_000]
    song = synthetic_music(4.3, RATE, random.Random(0))[:1]
    echoed = record(dry + 0.5 * pad(dry, (2000, -2000)), torch.ones(1, 1))
    programme = torch.cat([0.3 * song / song.abs().max(), clips()[1]], -1)
    items = [echoed, programme, clips()[2].clamp(-0.2, 0.2), clips()[0][:, :900]]
    model = Dereverb(reverb_reduction=20, mix=0.9, keep=[(0.05, 0.1)])
    assert model.process(programme[None], RATE).music[0] > 0.3
    check(model, items)


@pytest.mark.parametrize(("method", "channels"), [("auto", 1), ("auto", 2), ("inverse", 2)])
@torch.no_grad()
def test_a_room_for_each_item(method, channels):
    hall = SimulatedRoom(t60=(1.4,) * 9, drr_db=0).response(RATE, random.Random(2), 1)
    rooms = [profile(0, channels), profile(1, channels), Room.from_response(hall, RATE), profile()]
    items = clips(channels)
    audio, lengths = padded(items)
    alone = [Dereverb(room, method)(x, RATE) for room, x in zip(rooms, items, strict=True)]
    assert_as_alone(Dereverb(rooms, method)(audio, RATE, lengths=lengths), alone)


def test_the_networks_run_once_for_the_whole_batch():
    model, sizes = Dereverb([profile(n % 2) for n in range(4)]), []
    chain = model.restoring
    for part in (chain.network.trunk.bottleneck[0], chain.music, chain.inverse.linear.decay_matrix):
        part.register_forward_hook(lambda _, inputs, __: sizes.append(len(inputs[0])))
    audio, lengths = padded(clips())
    model(audio, RATE, lengths=lengths)
    assert sizes == [4, 4, 4]


@pytest.mark.parametrize("room", [None, 0])
def test_gradients_are_those_of_each_item_alone(room):
    items = clips(samples=SAMPLES[:2])
    model = Dereverb(room if room is None else profile(), tuned=default_chain(["network"]))
    audio, lengths = padded(items)
    model(audio.requires_grad_(), RATE, lengths=lengths)[0].abs().sum().backward()
    weight = model.restoring.network.gains.weight
    together, weight.grad = weight.grad, None
    model(items[0].requires_grad_(), RATE).abs().sum().backward()
    assert agreement_db(together, weight.grad) > 50
    assert agreement_db(audio.grad[0, :, : SAMPLES[0]], items[0].grad) > 50
    assert not audio.grad[1].any() and not audio.grad[0, :, SAMPLES[0] :].any()


STAGES = {
    "mar": (MAR, 2),
    "published mar": (MAR.as_published, 2),
    "restoration": (lambda: default_chain().network, 1),
    "music": (lambda: default_chain().music, 2),
    "chain": (default_chain, 1),
    "live": (lambda: load_shipped("live"), 1),
    "compact": (lambda: load_shipped("dialogue"), 2),
    "cnn": (lambda: MaskNetwork("cnn", blocks=3, filters=8), 2),
    "unet": (lambda: MaskNetwork("unet", levels=3, filters=4).eval(), 2),
}


@pytest.mark.parametrize("name", STAGES)
def test_stages_and_networks(name):
    torch.manual_seed(0)
    make, channels = STAGES[name]
    check(make(), clips(channels))


@pytest.mark.parametrize("channels", [1, 2])
def test_the_inverse_and_the_prediction_of_the_default(channels):
    chain, items = default_chain(), clips(channels, SAMPLES[:2])
    known = profile().calibration("complex", RATE, items[0])

    def inverted(audio, rate, **lengths):
        return chain.inverse(audio, known, rate, **lengths).inverted

    check(chain.prediction, items)
    check(inverted, items)


@pytest.mark.parametrize("channels", [1, 2, 3])
def test_separation(channels):
    model, items = Separator(), clips(channels)
    audio, lengths = padded(items)
    alone = [model(item, RATE) for item in items]
    for stem, batch in enumerate(model(audio, RATE, lengths=lengths)):
        assert_as_alone(batch, [stems[stem] for stems in alone])


@pytest.mark.parametrize(
    ("method", "channels"), [("auto", 1), ("auto", 2), ("mar", 2), ("baseline", 1), ("oracle", 1)]
)
def test_blind_t60(method, channels):
    samples = (41_111, 47_000, 3000, 50_003)
    items, model = clips(channels, samples), BlindT60(method)
    if method == "mar":  # ten iterations in float32 round to 0.2 % of a T60
        items = [item.double() for item in items]
    dry = [voice(n / RATE + 1, RATE, seed)[:, :n] for seed, n in enumerate(samples)]
    audio, lengths = padded(items)
    batch = model(audio, RATE, padded(dry)[0] if method == "oracle" else None, lengths=lengths)
    assert batch.t60.isfinite().tolist() == [True, True, False, True]
    for index, item in enumerate(items):
        alone = model(item, RATE, dry[index] if method == "oracle" else None)
        for field in ("t60", "octaves", "confidence", "left_out"):
            found, wanted = getattr(batch, field)[index], getattr(alone, field)
            torch.testing.assert_close(found, wanted, rtol=1e-3, atol=0, equal_nan=True)
        assert (batch.reason(index), batch.notes(index)) == (alone.reason(), alone.notes())


LOSSES = [getattr(losses, name) for name in losses.__all__ if name != "DecayTimeLoss"]
LOSSES += [restoration.SpectrumLoss, restoration.PhaseLoss, TimbreLoss, SpeechFeatureLoss]


@pytest.mark.parametrize("kind", LOSSES)
def test_a_loss_is_the_mean_of_its_items(kind, tmp_path):
    loss = kind(small_recogniser(tmp_path), 1.5) if kind is SpeechFeatureLoss else kind()
    targets = clips(samples=(*SAMPLES, 2000))
    estimates = [x + 0.01 * (n + 1) * noise(*x.shape, seed=n) for n, x in enumerate(targets)]
    alone = [loss(x[None], y[None], RATE) for x, y in zip(estimates, targets, strict=True)]
    (estimate, lengths), (target, _) = padded(estimates), padded(targets)
    found = loss(estimate, target, RATE, lengths=lengths)
    torch.testing.assert_close(found, torch.stack(alone).mean(), rtol=2e-4, atol=0)
    loss(estimate.requires_grad_(), target, RATE, lengths=lengths).backward()
    assert estimate.grad.isfinite().all() and not estimate.grad[0, :, SAMPLES[0] :].any()


def test_a_loss_on_details_is_the_mean_of_its_items():
    network, kinds = default_chain().network, (restoration.PhaseStepLoss, restoration.NoiseLoss)

    def values(audio, lengths=None):
        details = network.in_detail(audio, RATE, lengths=lengths)
        targets = {"target": audio, "target_noise": audio / 9}
        return torch.stack([kind()(details, targets, RATE, lengths) for kind in kinds])

    alone = torch.stack([values(x[None]) for x in clips()]).mean(0)
    torch.testing.assert_close(values(*padded(clips())), alone, rtol=1e-3, atol=0)


def test_the_discriminators_do_not_see_padding():
    loss, target = AdversarialLoss(width=8, head_start=0), clips()[0][None]
    estimate, lengths = target.roll(40), [SAMPLES[0]]
    longer = (pad(x, (0, 5000), value=1.0) for x in (estimate, target))
    torch.testing.assert_close(loss(*longer, RATE, lengths=lengths), loss(estimate, target, RATE))


def test_training_gives_a_batchs_lengths_to_the_model_and_the_losses():
    task = Task(MAR(), {"error": (1.0, losses.MAELoss())}, torch.optim.Adam, steps=1)

    def term(audio, **more):
        return task.terms({"input": audio, "target": audio, "rate": RATE, **more})["error"]

    audio, lengths = padded(clips())
    alone = torch.stack([term(x[None]) for x in clips()]).mean()
    torch.testing.assert_close(term(audio, lengths=lengths), alone, rtol=1e-3, atol=0)


class Centred(nn.Module):
    def forward(self, audio, rate):
        return audio - audio.abs().mean(-1, keepdim=True)


def test_a_module_that_knows_no_padding_is_given_none():
    check(Dereverb(tuned=Centred()), clips())


@pytest.mark.parametrize(
    ("shape", "lengths"),
    [
        ((2, 1, 4000), [0.5, 1.0]),
        ((2, 4000), [3000, 4000]),
        ((2, 1, 4000), [4000]),
        ((2, 1, 4000), [0, 4000]),
        ((2, 1, 4000), [10, 4001]),
    ],
)
def test_lengths_that_cannot_be_meant_are_refused(shape, lengths):
    for model in (Dereverb(method="mar"), Separator(), MAR()):
        with pytest.raises(InputError) as caught:
            model(torch.zeros(shape), RATE, lengths=lengths)
        assert caught.value.code == "bad_lengths"


def test_blocks_refuse_the_lengths_that_they_would_ignore():
    with pytest.raises(InputError) as caught:
        Dereverb(method="mar")(torch.zeros(2, 1, 4000), RATE, [3000, 4000], in_blocks=True)
    assert caught.value.code == "bad_lengths"


def through_files(run, model, items, folder, **options):
    for number, item in enumerate(items):
        write_audio(folder / f"{number}.wav", item, RATE, subtype="FLOAT", overwrite=True)
    results = run(sorted(folder.glob("*.wav")), folder / "out", model, BatchOptions(**options))
    return [read_audio(result.outputs[0])[0] for result in results]


@pytest.mark.parametrize(("channels", "room"), [(1, None), (2, None), (1, 0)])
def test_files_come_out_as_tensors_do(tmp_path_factory, channels, room):
    model = Dereverb(room if room is None else profile())
    items = [0.4 * x for x in clips(channels)]
    alone = [model(x, RATE) for x in items]
    for size in (1, 4):
        folder = tmp_path_factory.mktemp("clips")
        assert_as_alone(through_files(dereverb_files, model, items, folder, batch_size=size), alone)


def test_a_long_tensor_in_blocks_comes_out_as_its_file_does(tmp_path):
    song = synthetic_music(4, RATE, random.Random(0))[:1]
    take = 0.4 * torch.cat([0.3 * song / song.abs().max(), *clips()], -1)
    model, separator = Dereverb(), Separator()
    model.block, model.context, separator.block, separator.context = 4.0, 1.0, 4.0, 1.0
    found = through_files(dereverb_files, model, [take], tmp_path)
    assert_as_alone(found, [model.in_blocks(take, RATE)])
    found = through_files(separate_files, separator, [take], tmp_path)
    assert_as_alone(found, [separator.in_blocks(take, RATE)[0]])
