import pytest
import torch
from support.decays import noise
from support.live import error_db, small_network
from support.rooms import RATE, record, taps, voice

from ddsp_dereverb import InputError, LiveDereverb, Stream
from ddsp_dereverb.dereverb import OnlineMAR
from ddsp_dereverb.dsp import pairs, phase
from ddsp_dereverb.dsp.pairs import steps_between, synchronise
from ddsp_dereverb.dsp.stft import stft
from ddsp_dereverb.dsp.streaming import Recall
from ddsp_dereverb.networks import LiveNetwork, RestorationNetwork

TAKE = record(voice(1.5), taps(channels=2))
MODELS = {"network": lambda: LiveDereverb(RATE, small_network()), "mar": lambda: OnlineMAR(RATE)}
models = pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)


def streamed(model, audio, sizes):
    stream = Stream(model)
    return torch.cat([*map(stream, audio.split(sizes, -1)), stream.flush()], -1)


@models
def test_the_result_does_not_depend_on_the_cut(make):
    whole = streamed(make(), TAKE, TAKE.shape[-1])
    assert whole.shape == TAKE.shape
    assert error_db(streamed(make(), TAKE, [1, 0, 37, 128, 5000, 10_834]), whole) < -55


def test_a_stream_gives_what_the_whole_clip_gives_and_can_start_again():
    live = LiveDereverb(RATE, small_network())
    stream = Stream(live)
    stream(TAKE.flip(-1)[:1])
    stream.reset()
    for _ in range(2):
        found = torch.cat([*map(stream, TAKE.split(1000, -1)), stream.flush()], -1)
        assert error_db(found, live(TAKE)) < -80


@models
def test_a_step_is_pure(make):
    model = make()
    first, second = TAKE[:, : 80 * model.hop].chunk(2, -1)
    _, state = model.step(first)
    once, again = (model.step(second, state)[0] for _ in range(2))
    assert torch.equal(once, again) and not torch.equal(once, model.step(second)[0])
    with pytest.raises(InputError) as caught:
        model.step(TAKE[:, :5])
    assert caught.value.code == "bad_chunk"


@pytest.mark.parametrize("rate", [8000, 11_025, 44_100, 48_000])
def test_it_holds_back_at_most_40_ms_and_is_aligned(rate):
    live = LiveDereverb(rate, small_network(), noise_reduction=0, reverb_reduction=0)
    stream, audio, parts, held = Stream(live), noise(1, rate // 4), [], []
    for chunk in audio.split(53, -1):
        parts.append(stream(chunk))
        held.append(stream.held_back)
    assert 0.033 * rate < max(held) < live.latency * rate <= 0.04 * rate
    assert error_db(torch.cat([*parts, stream.flush()], -1), audio) < -25


@pytest.mark.parametrize("flaw", [0.0, torch.nan, torch.inf, 1e30])
@models
def test_a_flaw_does_not_spoil_what_follows(make, flaw):
    flawed, muted = TAKE.clone(), TAKE.clone()
    flawed[:, 3000:5000], muted[:, 3000:5000] = flaw, 0
    found = streamed(make(), flawed, 4000)
    assert torch.equal(found, streamed(make(), muted, 4000))
    assert found[:, 4000:4500].abs().max() < 0.1 * found[:, 6000:].std()


def test_the_state_settles_and_does_not_grow():
    live = LiveDereverb(RATE, small_network())
    loop, state, outputs, sizes = TAKE[:1, : 125 * live.hop].repeat(1, 15), None, [], set()
    for _ in range(8):
        output, state = live.step(loop, state)
        outputs.append(output)
        sizes.add(sum(each.numel() for each in state))
    assert len(sizes) == 1 and error_db(outputs[-1], outputs[-2]) < -50


@pytest.mark.parametrize(("gain", "offset"), [(1e-4, 0), (3e4, 0), (1, 0.2)])
def test_neither_level_nor_offset_matters(gain, offset):
    live, take = LiveDereverb(RATE, small_network()), record(voice(6), taps())
    found, expected = live(gain * take + offset) / gain, live(take)
    assert error_db(found[:, -RATE:], expected[:, -RATE:]) < (-15 if offset else -50)


def test_a_control_that_changes_in_mid_stream_fades():
    live, tone = LiveDereverb(RATE, small_network()), torch.sin(torch.arange(16_000) / 4.0)[None]
    stream = Stream(live)
    lowered = stream(tone[:, :8000])
    live.noise_reduction = live.reverb_reduction = 0
    found = torch.cat([lowered, stream(tone[:, 8000:])], -1)[0, 6000:]
    assert error_db(found[-2000:], tone[0, 6000 : 6000 + len(found)][-2000:]) < -40
    treble = stft(found, RATE, 0.032, 0.008).abs()[64:, 8:-8]
    assert treble.max() < 0.01 * stft(found, RATE, 0.032, 0.008).abs().max()


def test_a_pair_keeps_its_direction_even_with_a_dead_channel():
    pair = torch.cat([0 * TAKE[:1], TAKE[:1], -0.5 * TAKE[:1]])
    dead, left, right = LiveDereverb(RATE, small_network())(pair)
    assert error_db(right, -0.5 * left) < -40 and not dead.any()


@pytest.mark.parametrize("size", [256, 706, 1412, 1536])
def test_the_graphs_transforms_are_ffts(size):
    frames = noise(2, 3, size)
    assert error_db(pairs.rfft_by_matrices(frames), pairs.rfft(frames)) < -100
    assert error_db(pairs.irfft_by_matrices(pairs.rfft(frames), size), frames) < -100


def test_true_steps_undo_a_scrambled_phase_without_the_future():
    true = stft(voice(1)[0], RATE, 0.032, 0.016, "sine")[:64]
    scrambled = true * torch.exp(0.9j * noise(*true.shape))
    start, wanted = (torch.view_as_real(x).permute(1, 2, 0) for x in (scrambled, phase.unit(true)))
    steps = steps_between(Recall().previous(wanted, 0), wanted, wanted)
    torch.testing.assert_close(
        torch.complex(*steps[1:, 1:].unbind(-2)).movedim(0, -1), phase.phase_steps(true)[1:, :, :-1]
    )
    found = torch.complex(*synchronise(start, steps, torch.tensor(0.05), 4, Recall()).unbind(1)).T

    def step_error(spectrum):
        return ((phase.phase_steps(spectrum) - phase.phase_steps(true)) * true).norm()

    assert step_error(found) < 0.5 * step_error(scrambled)


def test_a_network_that_never_looked_ahead_is_adopted_unchanged():
    """With only the centre taps and no memory, the two trunks compute the same."""
    offline, live = RestorationNetwork(16, 1, 8, 12), LiveNetwork(16, 1, 8, 12)
    with torch.no_grad():
        for name, value in offline.trunk.named_parameters():
            if value.shape[-2:] == (3, 3):
                value[..., 0] = value[..., 2] = 0
            elif "after_time" in name:
                value.zero_()
        offline.trunk.stem.weight[:, 1:] = 0
    live.load_state_dict(live.starting_state(offline.state_dict()))
    features = noise(1, 16, 100, 6)
    expected = offline.trunk(features)[..., 1::2]
    found = live.trunk(features.permute(0, 3, 2, 1), Recall()).permute(0, 3, 2, 1)[..., 1::2]
    assert error_db(found, expected) < -80
