import math

import pytest
import scipy.signal
import torch
from support.decays import noise
from torch.utils._python_dispatch import TorchDispatchMode

from ddsp_dereverb import InputError, ParametricRoom, analyze_response
from ddsp_dereverb.dsp.convolution import convolve
from ddsp_dereverb.io import load_weights, save_weights


def drr(taps, rate):
    direct, rest = taps.detach().square().tensor_split([rate // 400], -1)
    return 10 * (direct.sum(-1) / rest.sum(-1)).log10()


def measured(room, rate, name, bands):
    found = analyze_response(room.response(rate).detach(), rate)
    return [float(found.values[name][0, found.bands_hz.index(hz)]) for hz in bands]


@pytest.mark.parametrize("rate", [8000, 44_100, 96_000])
def test_t60_and_drr_mean_what_they_say_at_any_rate(rate):
    room, bands = ParametricRoom(t60=0.8, drr=3.0, seconds=1.2), (250, 500, 1000, 2000)
    assert measured(room, rate, "t30", bands) == pytest.approx([0.8] * 4, rel=0.05)
    assert float(drr(room.response(rate), rate)) == pytest.approx(3, abs=0.05)
    late = 10 ** (-6 * 0.047 / 0.8)
    c50 = 10 * math.log10((10**0.3 + 1 - late) / late)
    assert measured(room, rate, "c50", bands[2:]) == pytest.approx([c50] * 2, abs=0.75)


@pytest.mark.parametrize("early_db", [-15, 10])
def test_the_early_level_changes_clarity_and_neither_drr_nor_t60(early_db):
    plain, room = (ParametricRoom(1.0, -5, early_db=db, seconds=1.5) for db in (0, early_db))
    assert float(drr(room.response(8000), 8000)) == pytest.approx(-5, abs=0.05)
    assert measured(room, 8000, "t30", [2000]) == pytest.approx([1.0], rel=0.04)
    before, after = (measured(each, 8000, "c50", [2000])[0] for each in (plain, room))
    assert (after - before) * math.copysign(1, early_db) > 1


def test_above_the_last_point_the_air_of_iso_9613_shortens_the_decay():
    db_per_metre = torch.tensor([0.0297, 0.105, 0.364])  # at 4, 8 and 16 kHz
    expected = 1 / (1 / 1.5 + (db_per_metre - db_per_metre[0]) * 343 / 60)
    found = ParametricRoom(1.5).curves(torch.tensor([4000.0, 8000, 16_000])).t60
    assert found.tolist() == pytest.approx(expected.tolist(), rel=0.03)


def test_the_wet_sound_is_the_dry_one_through_the_response():
    room, dry = ParametricRoom(0.3, direct_db=[0, -3, 0, 2, 0, -6, -9]), noise(2, 3, 4000)
    taps = room.response(8000)
    torch.testing.assert_close(room(dry, 8000), convolve(dry, taps)[..., :4000], atol=1e-4, rtol=0)
    assert int(taps.abs().argmax()) == 0 and torch.equal(taps, room.response(8000))
    assert not torch.allclose(taps, room.response(8000, seed=1), atol=1e-3)


@pytest.mark.parametrize("rate", [8000, 48_000])
def test_the_noise_floor_has_its_level_in_each_octave_and_no_seams(rate):
    room = ParametricRoom(noise_db=-50).requires_grad_(False)
    tone = room(torch.zeros(1, 3 * rate), rate)
    hz, density = scipy.signal.welch(tone[0].numpy(), rate, nperseg=rate // 4)
    for centre in (250, 2000):
        inside = (hz > centre / 2**0.5) & (hz < centre * 2**0.5)
        assert 10 * math.log10(density[inside].sum() * 4) == pytest.approx(-50, abs=0.7)
    torch.testing.assert_close(room.noise(500, rate, start=700), tone[:, 700:1200])


def test_each_item_gets_its_own_controls_and_their_gradients():
    t60 = torch.tensor([[0.2], [0.5]]).repeat(1, 7).requires_grad_()
    ratio, dry = torch.tensor([[-4.0], [6.0]], requires_grad=True), noise(2, 2, 3000)
    wet = ParametricRoom(seconds=1)(dry, 8000, t60=t60, drr=ratio)
    for item, (seconds, db) in enumerate([(0.2, -4), (0.5, 6)]):
        alone = ParametricRoom(seconds, db, seconds=1)(dry[item], 8000)
        torch.testing.assert_close(wet[item], alone, atol=1e-4, rtol=0)
    wet.square().sum().backward()
    assert t60.grad.all() and (ratio.grad < 0).all()


def test_the_gradients_are_right():
    room, dry = ParametricRoom(seconds=0.05).double(), noise(1, 1, 300).double()
    controls = [torch.full((1, 7), x, dtype=torch.float64, requires_grad=True) for x in (0.1, 2)]
    assert torch.autograd.gradcheck(
        lambda t60, drr: room(dry, 8000, t60=t60, drr=drr), controls, fast_mode=True
    )


def test_the_number_of_operations_does_not_grow_with_the_batch():
    class Counter(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.count += 1
            return function(*args, **(kwargs or {}))

    def operations(items):
        room, t60 = ParametricRoom(seconds=0.2), torch.ones(items, 7)
        with Counter() as counter:
            room(torch.ones(items, 1, 2000), 8000, torch.arange(items), t60=t60)
        return counter.count

    assert operations(2) == operations(9)


def test_a_stereo_tail_is_as_coherent_as_a_diffuse_field():
    taps = ParametricRoom(2.0, form="stereo").response(16_000).detach()
    hz, coherence = scipy.signal.coherence(*taps[:, 40:8000].numpy(), 16_000)
    assert coherence[1] > 0.8 and coherence[hz > 1000].mean() < 0.08
    assert drr(taps, 16_000).tolist() == pytest.approx([0, 0], abs=0.05)


def test_an_ambisonic_room_has_a_plane_wave_and_a_diffuse_tail():
    room = ParametricRoom(form="ambisonic", direction=(90, 30))
    taps = room.response(16_000).detach()
    assert taps[:, 0].tolist() == pytest.approx([1, 3**0.5 / 2, 0.5, 0], abs=1e-5)
    covariance = taps[:, 40:] @ taps[:, 40:].T
    torch.testing.assert_close(covariance, torch.tensor([3, 1, 1, 1]).diag() / 3, atol=0.06, rtol=0)
    assert room(noise(2, 1, 800), 16_000).shape == (2, 4, 800)


def test_a_batch_of_rooms_is_saved_and_gives_its_items(tmp_path):
    rooms = ParametricRoom([[0.3], [0.6]], [[1.0], [-2.0]], early_db=4, form="stereo", seconds=0.5)
    save_weights(rooms, tmp_path / "rooms.safetensors")
    taps = load_weights(tmp_path / "rooms.safetensors").response(8000)
    assert torch.equal(taps, rooms.response(8000)) and taps.shape == (2, 2, 4000)
    torch.testing.assert_close(rooms[1].response(8000), taps[1])


@pytest.mark.parametrize(
    ("call", "code"),
    [
        (lambda: ParametricRoom(t60=0), "bad_setting"),
        (lambda: ParametricRoom(drr=math.nan), "bad_setting"),
        (lambda: ParametricRoom(form="5.1"), "bad_setting"),
        (lambda: ParametricRoom(direction=[30]), "bad_setting"),
        (lambda: ParametricRoom(points_hz=[]), "bad_setting"),
        (lambda: ParametricRoom().noise(99, 0), "bad_rate"),
        (lambda: ParametricRoom(points_hz=[500, 250]), "bad_setting"),
        (lambda: ParametricRoom(torch.ones(7, requires_grad=True)), "bad_setting"),
        (lambda: ParametricRoom()(noise(3, 1, 99), 8000, t60=torch.ones(3)), "bad_shape"),
        (lambda: ParametricRoom()(noise(3, 1, 99), 8000, t60=torch.ones(2, 7)), "bad_shape"),
        (lambda: ParametricRoom()(noise(2, 99), 8000, t60=torch.ones(2, 7)), "bad_shape"),
        (lambda: ParametricRoom(form="ambisonic")(noise(2, 99), 8000), "bad_shape"),
    ],
)
def test_what_cannot_be_meant_is_refused(call, code):
    with pytest.raises(InputError) as caught:
        call()
    assert caught.value.code == code
