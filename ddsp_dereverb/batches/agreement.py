"""Whether a device gives what the CPU gives, on a made-up take."""

import copy
import math
import random
import weakref
from typing import Any

import torch
from torch import Tensor, nn

from ddsp_dereverb.batches.devices import empty_cache, precision
from ddsp_dereverb.batches.workers import is_stateless
from ddsp_dereverb.blind_t60.estimator import T60Estimate
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dsp.convolution import convolve, resample
from ddsp_dereverb.errors import InputError, warn
from ddsp_dereverb.pretrained import Dereverb
from ddsp_dereverb.simulation.rooms import SimulatedRoom, seeded_generator
from ddsp_dereverb.simulation.sounds import synthetic_voice

# How far below the CPU's result the difference must lie. GPUs convolve with 10-bit mantissas, and
# rounding can tip a search to its next step, so this leaves room; a fault is near 0 dB.
LEAST_AGREEMENT_DB = 30.0
SHORT_SECONDS, SHORT_RATE = 3.0, 48_000

_verdicts: weakref.WeakKeyDictionary[nn.Module, dict[tuple[torch.device, bool], str | None]]
_verdicts = weakref.WeakKeyDictionary()


def made_up_response(channels: int, rate: int) -> Tensor:
    return SimulatedRoom().response(rate, random.Random(0), channels)


def made_up_take(response: Tensor, seconds: float, rate: int, seed: int = 0) -> Tensor:
    """`(1, channel, time)`: a voice in that room, with some noise."""
    rng = random.Random(seed)
    heard = convolve(synthetic_voice(seconds, rate, rng), response)[:, : round(seconds * rate)]
    heard = heard + 0.01 * heard.std() * torch.randn(heard.shape, generator=seeded_generator(rng))
    return 0.5 * heard[None] / heard.abs().max()


def _result(model: Any, audio: Tensor, rate: int) -> Tensor:
    if isinstance(model, Dereverb):  # before music is put back, which would hide the networks
        return model.layered(audio, rate).audio
    result = model(audio, rate)
    if isinstance(result, T60Estimate):  # NaN is an answer here, and 0 s is no other
        return torch.cat([result.t60[:, None], result.octaves], 1).nan_to_num()
    dialogue: Tensor = result[0]
    return dialogue


def result_on(
    device: torch.device, model: Any, audio: Tensor, rate: int, half: bool = False
) -> Tensor:
    """What a `Dereverb`, `Separator` or `BlindT60` on `device` gives, back on the CPU."""
    with torch.inference_mode(), precision(device, half):
        return _result(model, audio.to(device), rate).cpu()


def gradients_on(device: torch.device, model: nn.Module, audio: Tensor, rate: int) -> Tensor:
    """Those of the result's energy for all parameters, as one row on the CPU. It may be empty."""
    model = copy.deepcopy(model).to(device).requires_grad_()
    # A GPU's usual convolutions round too coarsely to tell a wrong gradient from a right one.
    with torch.enable_grad(), torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        if (energy := _result(model, audio.to(device), rate).square().sum()).requires_grad:
            energy.backward()  # type: ignore[no-untyped-call]
    found = [each.grad.flatten().cpu() for each in model.parameters() if each.grad is not None]
    return torch.cat([torch.zeros(0), *found])[None]


def agreement_db(found: Tensor, expected: Tensor) -> float:
    """How far the difference lies below `expected`, in the worst item."""
    if found.shape != expected.shape or not found.isfinite().all():
        return -math.inf
    error, size = (x.flatten(1).double().norm(dim=1) for x in (found - expected, expected))
    return float(torch.where(error > 0, 20 * (size / error).log10(), math.inf).min())


def first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}"


def _short_takes(model: Any) -> list[Tensor]:
    """Mono and an array take different paths. A profile is only used on sound from its room."""
    room = getattr(model, "room", None)
    if isinstance(room, Room):
        responses = [resample(room.response.detach().float().cpu(), room.rate, SHORT_RATE)]
    else:
        responses = [made_up_response(channels, SHORT_RATE) for channels in (1, 2)]
    return [made_up_take(response, SHORT_SECONDS, SHORT_RATE) for response in responses]


def find_fault(model: nn.Module, device: torch.device, half: bool = False) -> str | None:
    """What goes wrong when a short case runs on `device`, if anything. `model` is left alone."""
    # A user's own module may be random or keep a state, so the default stands in for it.
    model, cpu = copy.deepcopy(model) if is_stateless(model) else Dereverb(), torch.device("cpu")
    takes = _short_takes(model.to(cpu).eval())
    try:
        expected = [result_on(cpu, model, take, SHORT_RATE) for take in takes]
    except InputError:  # settings that no such take suits
        return find_fault(Dereverb(), device, half)
    try:
        found = [result_on(device, model.to(device), take, SHORT_RATE, half) for take in takes]
    except Exception as error:
        return f"fails on a short test ({first_line(error)})"
    empty_cache(device)
    if (worst := min(map(agreement_db, found, expected))) >= LEAST_AGREEMENT_DB:
        return None
    amount = f"agrees to only {worst:.0f} dB" if math.isfinite(worst) else "gives no usable sound"
    return f"differs from the CPU on a short test ({amount})"


def known_fault(model: nn.Module, device: torch.device, half: bool = False) -> str | None:
    """`find_fault`, run once per model. The CPU is the measure, and so has none."""
    if device == torch.device("cpu"):
        return None
    verdicts = _verdicts.setdefault(model, {})
    if (device, half) not in verdicts:
        verdicts[device, half] = find_fault(model, device, half)
    return verdicts[device, half]


def trusted(device: torch.device, model: nn.Module) -> torch.device:
    """`device` if it passes a short test. Else the CPU, with a warning."""
    if (fault := known_fault(model, device)) is None:
        return device
    remedy = "`ddsp-dereverb selftest` shows more"
    warn("device_distrusted", f"{device} {fault}, so the CPU is used", remedy)
    return torch.device("cpu")
