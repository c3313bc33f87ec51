"""Which channels are microphones, and not loopbacks from the player, dead inputs or copies."""

import torch
from torch import Tensor

from ddsp_dereverb.acoustics.envelope import cut
from ddsp_dereverb.dsp.convolution import fast_size
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.stft import bin_frequencies
from ddsp_dereverb.errors import Message

# Even in a booth, a microphone hears more than this after the direct sound.
WIRE_DB = -38.0


def room_share_db(pulses: Tensor, rate: int, band_hz: tuple[float, float]) -> Tensor:
    """Per channel, the energy from 3 to 50 ms after the strongest pulse, over that pulse's."""
    pulses = pulses.detach()
    around = cut(pulses, pulses.abs().argmax(-1) - rate // 10, rate * 3 // 4)
    size = fast_size(around.shape[-1])
    low, high = max(band_hz[0], min(300, band_hz[1] / 4)), min(band_hz[1], 8000)
    # Soft edges keep the band limit from ringing.
    place = ((bin_frequencies(size, rate, pulses) - low) / (high - low)).clamp(0, 1)
    energy = torch.fft.irfft(torch.fft.rfft(around, size) * (torch.pi * place).sin() ** 2).square()
    peak, near = rate // 10, round(0.003 * rate)
    direct, late = energy[:, peak - near : peak + near], energy[:, peak + near : peak + rate // 20]
    # A reverb's tail may come after a pre-delay. It counts for little, as does the noise there.
    room = late.sum(-1) + 0.03 * energy[:, peak + rate // 20 :].sum(-1)
    return 10 * ((room + TINY) / (direct.sum(-1) + TINY)).log10()


def loopback_channels(pulses: Tensor, rate: int, band_hz: tuple[float, float]) -> list[int]:
    """The channels of a response that hold a bare pulse, if another channel holds a room."""
    if len(pulses) < 2:
        return []
    share, size = room_share_db(pulses, rate, band_hz), pulses.detach().abs()
    live = size.amax(-1) > 12 * size.square().mean(-1).sqrt()
    if not (live & (share > WIRE_DB + 8)).any():
        return []
    return (share < WIRE_DB).nonzero()[:, 0].tolist()


def loudest_and_sole(audio: Tensor) -> tuple[Tensor, Tensor]:
    """Of `(..., channel, time)`: the loudest channel, and whether the others are dead or copies."""
    centred = (audio - audio.mean(-1, keepdim=True)).detach()
    energy = centred.square().sum(-1)
    most, loudest = energy.max(-1, keepdim=True)
    shared = (centred * centred.take_along_dim(loudest[..., None], -2)).sum(-1)
    own = energy - shared.square() / (most + TINY)
    # An unused input still hisses.
    return loudest[..., 0], ((own <= 1e-5 * most) | (energy <= 1e-3 * most)).all(-1)


def microphones(
    audio: Tensor, pulses: Tensor, rate: int, band_hz: tuple[float, float], distinct: bool
) -> tuple[list[int], tuple[Message, ...]]:
    """The channels of `audio` to keep, going by their response, and a note on each loopback."""
    wires = loopback_channels(pulses, rate, band_hz)
    kept = [channel for channel in range(len(audio)) if channel not in wires]
    # Loopbacks go first, since a microphone can be faint enough beside one to pass for dead.
    loudest, sole = loudest_and_sole(audio[kept])
    causes = (f"channel {wire + 1} is a loopback, and is left out" for wire in wires)
    notes = tuple(Message("loopback", cause) for cause in causes)
    return [kept[loudest]] if distinct and sole else kept, notes
