import pytest
import torch
from support.rooms import RATE, closeness, distance, doubles, record, taps, voice
from support.shoebox import shoebox_response

from ddsp_dereverb import Dereverb
from ddsp_dereverb.dereverb import MAR, OnlineMAR
from ddsp_dereverb.dsp.streaming import Recall

DRY = voice(6)
TAKE = record(DRY, taps(channels=3))


def run(module, audio):
    with torch.no_grad():
        return module(audio, RATE)


@pytest.mark.parametrize("mar", [MAR(), MAR.as_published()])
def test_it_dries_every_channel(mar):
    bursts = doubles(1, 6 * RATE).float() * (torch.arange(6 * RATE) % 3100 < 1200)
    take = record(bursts, taps(channels=3))
    for before, after in zip(take.split(1), run(mar, take).split(1), strict=True):
        assert distance(bursts, after) < 0.7 * distance(bursts, before)
        assert closeness(bursts, after) > closeness(bursts, before) + 2


@pytest.mark.parametrize("module", [MAR(), Dereverb()])
@pytest.mark.parametrize(
    ("order", "gains"),
    [([0, 1, 2, 3], [1, 1, 1, 1]), ([0, 3, 1, 2], [0.5**0.5, 1, 1, 1])],
    ids=["AmbiX", "FuMa"],
)
def test_the_direct_sound_keeps_its_direction(module, order, gains):
    response = shoebox_response((7, 6, 5), (4.3, 3.8, 2.9), (3.4, 3.0, 2.5), 0.85, RATE, 0.5)
    response, source = response[order] * torch.tensor(gains)[:, None], doubles(1, 4 * RATE).float()
    source = source * (torch.arange(4 * RATE) % 2400 < 800)
    arrival = int(response[0].argmax())
    direct = (run(module, record(source, response)) * source.roll(arrival, -1)).sum(-1)
    assert torch.cosine_similarity(direct, response[:, arrival], 0) > 0.999


@pytest.fixture(scope="module")
def usual_closeness():
    return closeness(DRY, run(MAR(), TAKE))


@pytest.mark.parametrize(
    "change",
    [
        lambda x: torch.cat([x, x[:1]]),
        lambda x: torch.cat([x, 0 * x[:1]]),
        lambda x: x * torch.tensor([[1], [1e-3], [30]]),
    ],
    ids=["duplicated", "dead", "unequal"],
)
def test_degenerate_channels_cost_little(change, usual_closeness):
    assert closeness(DRY, run(MAR(), change(TAKE))) > usual_closeness - 1


def test_a_short_clip_keeps_its_sound():
    clip = doubles(4, RATE // 2).float()
    assert run(MAR(), clip).std() > 0.9 * clip.std()
    padded = run(MAR(), torch.nn.functional.pad(clip, (0, 8 * RATE)))
    assert padded[:, : RATE // 2].std() > 0.9 * clip.std()


def test_epsilon_and_the_input_get_correct_gradients():
    mar = MAR(
        frame=0.008, hop=0.004, delay=0.008, length=0.008, epsilon=0.1, iterations=2, tolerance=0
    ).double()

    def output(audio, log_epsilon):
        return torch.func.functional_call(mar, {"epsilon.log_values": log_epsilon}, (audio, 2000))

    inputs = [x.detach().requires_grad_() for x in (doubles(2, 300), mar.epsilon.log_values)]
    assert torch.autograd.gradcheck(output, inputs, fast_mode=True)


def stream(audio, sizes):
    online = OnlineMAR(RATE)
    found = torch.cat([online(chunk) for chunk in audio.split(sizes, -1)], -1)
    return found, round(online.latency * RATE)


def test_online_output_is_one_frame_late_whatever_the_chunks():
    audio = TAKE[:, : 2 * RATE]
    whole, latency = stream(audio, 2 * RATE)
    assert latency == 256
    torch.testing.assert_close(
        whole[:, latency:1900], audio[:, : 1900 - latency], atol=1e-5, rtol=0
    )
    torch.testing.assert_close(stream(audio, [1, 0, 37, 5000, 10_962])[0], whole, atol=1e-3, rtol=0)


def test_online_filters_spectra_as_it_does_their_waveform():
    online, audio = OnlineMAR(RATE), TAKE[:, :RATE]
    frames = online.transform.frames(audio, Recall()) * online.transform.window(audio)
    parts = torch.fft.rfft(frames).permute(2, 0, 1).split(50, -1)
    dry = torch.cat([online.filter_frames(part) for part in parts], -1).permute(1, 2, 0)
    found = online.transform.added(torch.fft.irfft(dry), Recall())
    torch.testing.assert_close(found, online.step(audio)[0], atol=1e-3, rtol=0)


def test_online_follows_a_talker_who_moves():
    later = voice(14, seed=1)
    moved = record(later, taps(spot=1, channels=3))
    found, latency = stream(torch.cat([TAKE, moved], -1), 4000)
    last = slice(-4 * RATE, None)
    assert (
        closeness(later[:, last], found.roll(-latency, -1)[:, last])
        > closeness(later[:, last], moved[:, last]) + 2
    )
