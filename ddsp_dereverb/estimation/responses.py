"""Fitting rooms by gradient descent, and the fit to a response."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ddsp_dereverb.acoustics.complex_response import direct_index
from ddsp_dereverb.acoustics.decay import backward_sum, lundeby, schroeder
from ddsp_dereverb.acoustics.envelope import cut, find_extent
from ddsp_dereverb.acoustics.kinds import Kind, no_response
from ddsp_dereverb.blind_t60.screening import first_live_channel
from ddsp_dereverb.dsp.checks import at_least_single, check_filled
from ddsp_dereverb.dsp.convolution import fast_size
from ddsp_dereverb.dsp.curves import over_log_frequency
from ddsp_dereverb.dsp.devices import constant
from ddsp_dereverb.dsp.lengths import GivenLengths, Lengths, checked_audio, flattened
from ddsp_dereverb.dsp.levels import TINY, peak_scale
from ddsp_dereverb.dsp.stft import bin_frequencies, full_precision, power
from ddsp_dereverb.errors import InputError, Message
from ddsp_dereverb.metrics import acoustic
from ddsp_dereverb.metrics.acoustic import STEP, as_decay, octave_gains, step_energies
from ddsp_dereverb.simulation.parametric import DB, Curves, ParametricRoom

# Every fitted room has these, whatever its rate.
POINTS_HZ = (62.5, *(round(125 * 2 ** (step / 2), 1) for step in range(15)))
LONGEST_SECONDS = 15.0
LEARNING_RATE, MOMENTUM, MEMORY = 0.2, 0.8, 0.95

# The direct sound lasts this long either side of its peak.
DIRECT_SECONDS = 0.0025
STEPS, STEPS_PER_RENDERING = 120, 20


def heard_points(rate: int) -> tuple[float, ...]:
    return tuple(hz for hz in POINTS_HZ if hz <= rate / 2)


def refuse(items: Tensor, reason: Message) -> None:
    """If any of these is true. In a batch, the error names them."""
    if items.any():
        numbers = ", ".join(map(str, items.nonzero()[:, 0].tolist()))
        raise InputError(reason.but(where=f"item {numbers}") if len(items) > 1 else reason)


def roughness(*curves: Tensor, weight: Tensor | float = 1.0) -> Tensor:
    """Of each item's `(batch, point)` curves, with a `weight` for each step between points."""
    return (weight * torch.stack(curves).diff().square()).sum((0, 2))


def tail_energy(room: ParametricRoom, curves: Curves) -> Tensor:
    return curves.late.lerp(curves.early, room.early_share(curves.t60))


def descend(room: ParametricRoom, losses: Callable[[int], Tensor], steps: int) -> None:
    """Adam on `losses(step)`, one for each item, slowing to a halt over the second half.

    Importing `torch.optim` would take longer than a fit.
    """
    parameters: list[Tensor] = list(room.parameters())
    mean, square = (torch.zeros_like(torch.stack(parameters)) for _ in range(2))
    for step in range(steps):
        with torch.enable_grad():
            slopes = torch.autograd.grad(losses(step).sum(), parameters, materialize_grads=True)
        slope = torch.stack(slopes)
        mean, square = slope.lerp(mean, MOMENTUM), slope.square().lerp(square, MEMORY)
        size = (square / (1 - MEMORY ** (step + 1))).sqrt() + 1e-6
        pace = LEARNING_RATE * min(1, 2 - 2 * step / steps) / (1 - MOMENTUM ** (step + 1))
        for parameter, move in zip(parameters, pace * mean / size, strict=True):
            parameter.detach().sub_(move)


@torch.no_grad()
def finished(
    room: ParametricRoom, rate: int, items: torch.Size, scales: Tensor, speech_db: Tensor | None
) -> ParametricRoom:
    """The rooms at all `POINTS_HZ`, in the shape of the `items`.

    `scales` is `(2, batch, 1)`: the amplitudes that went in and came out, which the fit left out.
    """
    hz = constant(POINTS_HZ, scales)
    curves, (sent_db, heard_db) = room.curves(hz), 20 * scales.log10()
    # Where the rate let nothing be heard, neither noise nor speech is made up.
    loudness_db = heard_db - 60 * (hz > 0.7 * rate)
    values = {
        "t60": curves.t60,
        "drr": (curves.direct / tail_energy(room, curves)).log() / DB,
        "early_db": (curves.early / curves.late).log() / DB,
        "direct_db": curves.direct.log() / DB + heard_db - sent_db,
        "noise_db": curves.noise.log() / DB + loudness_db,
    }
    settings: dict[str, Any] = {name: each.reshape(*items, -1) for name, each in values.items()}
    if speech_db is not None:
        speech_db = over_log_frequency(speech_db, room.points_hz, hz) + loudness_db
        settings["speech_db"] = speech_db.reshape(*items, -1).tolist()
    seconds = float((1.2 * curves.t60.max()).clamp(3, LONGEST_SECONDS))
    return ParametricRoom(
        **settings, points_hz=POINTS_HZ, early_time=room.early_time, seconds=seconds
    )


def items_to_fit(audio: Tensor, rate: int, lengths: GivenLengths) -> tuple[Tensor, Lengths]:
    """A caller's audio as `(batch, channel, time)`, if a room can be fitted to it."""
    audio, own = checked_audio(audio, rate, lengths)
    check_filled(audio)
    return flattened(at_least_single(audio), own)


def frequency_grid(rate: int, like: Tensor) -> Tensor:
    """Sixths of an octave. A sum over them, weighted by frequency, is an integral."""
    steps = torch.arange(60, device=like.device, dtype=like.dtype)
    return (32 * 2 ** (steps / 6))[: sum(32 * 2 ** (step / 6) <= rate / 2 for step in range(60))]


def expected_decay(
    room: ParametricRoom, rate: int, bands_hz: tuple[float, ...], steps: int
) -> Tensor:
    """The `(..., band, step)` energy that is to come, free of the chance of any reflections."""
    hz = frequency_grid(rate, room.t60)
    curves, seconds = room.curves(hz), STEP * torch.arange(steps, device=hz.device, dtype=hz.dtype)
    remaining = room.remaining(curves, seconds) + curves.direct[..., None] * (seconds == 0)
    weights = octave_gains(hz, bands_hz) * hz
    return weights / weights.sum(-1, keepdim=True) @ remaining


def broadband_drr(room: ParametricRoom, rate: int) -> Tensor:
    """In dB, of the room's response at this rate."""
    hz = frequency_grid(rate, room.t60)
    curves = room.curves(hz)
    return ((curves.direct @ hz) / (tail_energy(room, curves) @ hz)).log() / DB


@torch.no_grad()
def short_response(room: ParametricRoom, rate: int) -> Tensor:
    """Of one room, cut where its longest decay has fallen by 90 dB."""
    return room.response(rate)[..., : round(rate * (0.1 + 1.5 * float(room.t60.max())))]


def direct_sound(taps: Tensor, peak: Tensor, rate: int, bands_hz: tuple[float, ...]) -> Tensor:
    """The `(batch, band)` power gain of what lies around each `(batch,)` peak."""
    reach, size = round(DIRECT_SECONDS * rate), fast_size(rate // 10)
    gains = octave_gains(bin_frequencies(size, rate, taps), bands_hz)
    return power(torch.fft.rfft(cut(taps, peak - reach, 2 * reach), size)) @ gains.T / gains.sum(1)


def measured_decay(taps: Tensor, rate: int, bands_hz: tuple[float, ...]) -> Tensor:
    """Like `expected_decay`, of `(batch, time)` taps, with their noise floor taken off."""
    energy, (onset, end) = step_energies(taps, rate, bands_hz), find_extent(taps, rate)
    length = ((end - onset) / (STEP * rate)).long().clamp(min=1)[:, None]
    floor = lundeby(energy, length, round(0.03 / STEP))
    remaining = torch.where(floor.found[..., None], schroeder(energy, floor), backward_sum(energy))
    shares = octave_gains(bin_frequencies(fast_size(rate), rate, taps), bands_hz).mean(-1)
    return remaining / shares[:, None] + TINY


@torch.inference_mode(False)
@torch.no_grad()
def fit_response(response: Tensor, rate: int) -> ParametricRoom:
    """`ParametricRoom.from_response`: by the decay curve, T20, C50, level and DRR of each band."""
    taps = first_live_channel(items_to_fit(response, rate, None)[0])
    refuse(~taps[:, 0].any(-1), Message("silent", "the response is silent"))
    scale = peak_scale(taps)[:, 0]
    taps = taps[:, 0] / scale
    onset, end = find_extent(taps, rate)
    later_half = cut(taps, (onset + end + 1) // 2, taps.shape[-1])
    refuse(later_half.square().sum(-1) > 0.25 * taps.square().sum(-1), no_response(Kind.OTHER))
    with full_precision(taps):
        room = fitted_to_taps(taps, rate)
        # With no noise in the fit, the floor stays inaudible at any scale.
        return finished(room, rate, response.shape[:-2], torch.stack([1 / scale, scale**0]), None)


def fitted_to_taps(taps: Tensor, rate: int) -> ParametricRoom:
    bands, peak = heard_points(rate), direct_index(taps[:, None], rate)[:, 0]
    wanted, direct = measured_decay(taps, rate, bands), direct_sound(taps, peak, rate, bands)
    curve, total, steps = as_decay(wanted), wanted[..., 0], wanted.shape[-1]
    t20, c50 = acoustic.decay_time(curve), acoustic.clarity(curve)
    late = torch.arange(taps.shape[-1], device=taps.device) >= peak[:, None] + DIRECT_SECONDS * rate
    drr = 10 * ((taps.square() * ~late).sum(-1) / ((taps.square() * late).sum(-1) + 1e-6)).log10()
    direct = direct.clamp(1e-4 * total, 0.99 * total)
    room = ParametricRoom(
        t20.clamp(0.05, 20),
        (direct / (total - direct)).log() / DB,
        direct_db=direct.log() / DB,
        points_hz=bands,
    )
    chance = torch.ones_like(wanted)
    # The bands between the octaves only keep the curves from swinging.
    weights = constant([1 if hz % POINTS_HZ[0] == 0 else 0.1 for hz in bands], taps)

    def losses(step: int) -> Tensor:
        expected = expected_decay(room, rate, bands, steps) + TINY
        if step and step % STEPS_PER_RENDERING == 0:
            # The room's own reflections, and the band filters, make its curves differ a little.
            with torch.no_grad():
                rendered = measured_decay(room.response(rate)[:, 0], rate, bands)[..., :steps]
                chance[..., : rendered.shape[-1]] = rendered / expected[..., : rendered.shape[-1]]
        found, logs = expected * chance.clamp(0.25, 4), room.logarithms()
        own = as_decay(found)
        errors = (
            acoustic.curve_error(own, curve, 30).square() / 20
            + (acoustic.decay_time(own) / t20).log().square() * 200
            + (acoustic.clarity(own) - c50).square()
            + (found[..., 0] / total).log().square() * 4
            + (logs.direct - direct.log()).square() / 10
        )
        rough = roughness(2 * logs.t60, (logs.direct - logs.late) / 3, (logs.early - logs.late) / 6)
        return errors @ weights + (broadband_drr(room, rate) - drr).square() + rough

    descend(room, losses, STEPS)
    return room
