import copy
import functools
import random

import pytest
import torch
from click.testing import CliRunner
from support.accelerator import audit
from support.decays import noise
from support.measuring import run_json
from support.rooms import RATE, record, voice

from ddsp_dereverb import BlindT60, InputError
from ddsp_dereverb.acoustics import FreeDecayT60
from ddsp_dereverb.batches.selftest import Case
from ddsp_dereverb.blind_t60.identification import identify
from ddsp_dereverb.cli import main
from ddsp_dereverb.dsp.convolution import convolve, resample
from ddsp_dereverb.io import write_audio
from ddsp_dereverb.simulation.rooms import SimulatedRoom, coloured_noise
from ddsp_dereverb.training.config import compose
from ddsp_dereverb.training.data import make_batches
from ddsp_dereverb.training.scenes.labelled_decay import denoised

DRY = voice(12)
estimator = functools.cache(BlindT60)


@functools.cache
def take(t60, channels=1):
    room = SimulatedRoom((t60,) * 9, drr_db=0, early_db=0)
    return record(DRY, room.response(RATE, random.Random(0), channels))


@pytest.mark.parametrize("t60", [0.25, 0.7, 2.2])
def test_the_default_reads_short_and_long_rooms_at_any_rate(t60):
    found = estimator()(take(t60), RATE)
    assert float(found.t60) == pytest.approx(t60, rel=0.25)
    assert found.octaves[1:5].tolist() == pytest.approx([t60] * 4, rel=0.4)
    assert 0 < found.confidence < 1 and found.reason() is None
    wide = estimator()(1e-3 * resample(take(t60), RATE, 44_100), 44_100)
    assert float(wide.t60) == pytest.approx(float(found.t60), rel=0.02)


@pytest.mark.parametrize("denoise", [False, True])
def test_noise_and_a_denoiser_do_not_shorten_a_room(denoise):
    rngs, heard = [random.Random(seed) for seed in range(4)], take(0.9)
    noises = [coloured_noise(heard.shape, RATE, rng) * heard.std() / 5.6 for rng in rngs]
    takes = [
        denoised(heard + each, each, RATE, rng) if denoise else heard + each
        for each, rng in zip(noises, rngs, strict=True)
    ]
    network = estimator().network
    seconds, spread = network(torch.stack(takes), RATE)[..., 3].exp().unbind(1)
    assert float(seconds.mean()) == pytest.approx(0.9, rel=0.15)
    assert spread.mean() > network(heard, RATE)[1, 3].exp()


def test_the_scene_gives_the_same_item_whatever_it_has_made_before():
    settings = ["experiment=t60_everyday", "data.scene.kept=4", "data.seconds=1"]
    (config,) = compose("train", settings)
    used, fresh = (make_batches(config.data, "train", 0, 2) for _ in range(2))
    assert not torch.equal(used[0]["input"], used[1]["input"])
    torch.testing.assert_close(used[1], fresh[1])


def test_the_scenes_label_is_its_rooms_decay_time():
    settings = ["data.scene.t60=0.6", "data.scene.drr_db=-5", "data.scene.double_slope=0"]
    (config,) = compose("train", ["experiment=t60_everyday", "data.seconds=1", *settings])
    labels = make_batches(config.data, "validation", 0, 1)[0]["target"]
    assert float(labels[:, 3].median()) == pytest.approx(0.6, rel=0.1)


def test_the_papers_estimators_follow_the_room():
    takes = torch.stack([take(0.4, 2), take(0.9, 2)])
    oracle = estimator("oracle")(takes, RATE, DRY.expand(2, 1, -1)).t60
    assert oracle.tolist() == pytest.approx([0.4, 0.9], rel=0.2)
    for method, seconds in (("mar", 6), ("baseline", 12)):
        short, long = estimator(method)(takes[..., : seconds * RATE], RATE).t60.tolist()
        assert 0 < short < long


def test_identification_recovers_a_filter():
    source, response = noise(10 * RATE), noise(200, seed=1)
    found = identify(source, convolve(source, response)[: 10 * RATE], lead=0, seconds=0.025)
    assert (found - response).norm() < 0.1 * response.norm()


def test_the_baseline_reads_ideal_free_decays_and_passes_gradients():
    time = torch.arange(3 * RATE) / RATE
    comb = torch.zeros(1, 3 * RATE)
    comb[:, ::256] = 1
    audio = (comb * 10 ** (-3 * (time % 1) / 0.5)).requires_grad_()
    found = FreeDecayT60(1, 0)(audio, RATE)
    assert float(found.detach()) == pytest.approx(0.5, rel=0.1)
    found.backward()
    assert audio.grad.isfinite().all() and audio.grad.any()


@pytest.mark.parametrize("method", ["auto", "mar", "baseline"])
@pytest.mark.parametrize(
    ("audio", "code"),
    [
        (torch.zeros(1, 4 * RATE), "silent"),
        (noise(1, 4 * RATE), "steady"),
        (noise(1, 4 * RATE).cumsum(-1), "steady"),
        (DRY[:, :RATE], "too_short"),
        (DRY[:, 100:105], "too_short"),
    ],
)
def test_no_number_without_decays_to_hear(method, audio, code):
    found = estimator(method)(audio, RATE)
    assert found.t60.isnan() and found.octaves.isnan().all() and found.reason().code == code


def test_several_channels_sharpen_the_default_and_copies_do_not_mislead_it():
    heard = take(0.6, channels=4)[:, : 8 * RATE]
    assert float(estimator()(heard, RATE).t60) == pytest.approx(0.6, rel=0.12)
    first = heard[:1, : 5 * RATE]
    mono, dual = (float(estimator()(first.expand(n, -1), RATE).t60) for n in (1, 2))
    assert dual == pytest.approx(mono)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_oracle_gives_no_number_for_another_takes_dry_sound(seed):
    found = estimator("oracle")(take(0.6), RATE, voice(12, seed=seed))
    assert found.t60.isnan() and found.reason().code == "no_decay"


def test_the_oracle_takes_the_live_channel_of_the_dry_sound(tmp_path):
    for name, audio in (("take", take(0.4)), ("dry", torch.cat([0 * DRY, 0.5 * DRY / DRY.max()]))):
        write_audio(tmp_path / f"{name}.wav", audio, RATE)
    (row,) = run_json("t60", tmp_path / "take.wav", "--dry", tmp_path / "dry.wav")
    assert row["t60"] == pytest.approx(0.4, rel=0.2)


@pytest.mark.parametrize(
    ("dry", "code"), [(torch.stack([DRY] * 2), "bad_shape"), (DRY * torch.nan, "not_finite")]
)
def test_the_oracle_checks_the_dry_sound(dry, code):
    with pytest.raises(InputError) as refused:
        estimator("oracle")(take(0.4), RATE, dry)
    assert refused.value.code == code


def test_a_network_of_ones_own_runs_in_the_selftest():
    network, heard = copy.deepcopy(estimator().network), take(0.7)[:, : 4 * RATE]
    model = Case("t60").model(RATE, network)
    assert model.network is network and model(heard, RATE).t60 == estimator()(heard, RATE).t60


def test_the_estimate_is_made_on_the_audios_device():
    model = BlindT60().to("meta")
    with audit():
        assert model(DRY[:, : 4 * RATE].to("meta"), RATE).t60.is_meta


@pytest.mark.parametrize("command", [["t60"], ["score", "--no-opinion", "--excerpt", "0"]])
def test_the_commands_take_a_device(command, tmp_path):
    write_audio(path := str(tmp_path / "take.wav"), take(0.6)[:, : 4 * RATE], RATE)
    results = [
        CliRunner().invoke(main, [*command, path, "--device", x]) for x in ("cpu", "cuda:99")
    ]
    assert [each.exit_code for each in results] == [0, 2] and "cuda:99" in results[1].stderr
