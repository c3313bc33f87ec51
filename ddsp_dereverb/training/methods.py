"""The methods that `evaluate` can compare, named as `METHOD[:WEIGHTS][@RATE]`."""

import re
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from ddsp_dereverb.dereverb.ciba.deconvolution import DecayedDeconvolution
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dsp.convolution import fit_length, resample
from ddsp_dereverb.dsp.stft import STFT
from ddsp_dereverb.errors import InputError, Message, require
from ddsp_dereverb.from_files import build_separator
from ddsp_dereverb.io.saved.classes import Trust
from ddsp_dereverb.io.saved.weights import load_weights
from ddsp_dereverb.limits import HIGHEST_RATE, LOWEST_RATE
from ddsp_dereverb.methods import METHODS
from ddsp_dereverb.pretrained import Dereverb
from ddsp_dereverb.resources import weights_path

Method = Callable[[Tensor, int, Room | None], Tensor]
# The default has a name for each of its two cases.
OTHERS = {name: row.room for name, row in METHODS.items() if name != "auto"}
WITH_ROOM = {"calibrated": "auto"} | {name: name for name in OTHERS if OTHERS[name] != "unused"}
WITHOUT_ROOM = {"blind": "auto"} | {name: name for name in OTHERS if name not in WITH_ROOM}
NAMES = ("unprocessed", *WITH_ROOM, *WITHOUT_ROOM, "separate", "nara_wpe")


def nara_wpe(audio: Tensor, rate: int, taps: int = 40) -> Tensor:
    """The peer, with 32 ms frames, an 8 ms hop and 3 iterations."""
    wpe = require("nara_wpe.wpe", "dev").wpe_v8
    transform = STFT(0.032, 0.008)
    by_bin = transform(audio, rate).transpose(0, 1).numpy()
    dry = torch.from_numpy(np.asarray(wpe(by_bin, taps=taps, delay=3, iterations=3)))
    return transform.inverse(dry.transpose(0, 1), rate, audio.shape[-1]).to(audio.dtype)


def dereverberator(name: str, weights: str | None, trust: Trust, device: torch.device) -> Method:
    tuned: nn.Module | None
    if weights == "untuned":
        tuned = DecayedDeconvolution("cepstral" if name == "cepstral" else "complex")
    else:
        tuned = load_weights(weights_path(weights), trust) if weights else None
    if name in WITHOUT_ROOM:
        model = Dereverb(None, WITHOUT_ROOM[name], tuned=tuned).to(device)
        return lambda audio, rate, room: model(audio.to(device), rate).cpu()

    def with_room(audio: Tensor, rate: int, room: Room | None) -> Tensor:
        if room is None:
            cause = f"{name} needs scenes with a sweep or a response"
            raise InputError(Message("needs_sweep", cause, "use data=calibrated or own_room"))
        dry: Tensor = Dereverb(room, WITH_ROOM[name], tuned=tuned).to(device)(
            audio.to(device), rate
        )
        return dry.cpu()

    return with_room


def make_method(spec: str, trust: Trust, device: torch.device) -> Method:
    """With `@RATE`, the audio is resampled to that rate for the method, and back.

    It runs on `device`, and takes and gives audio on the CPU.
    """
    if slower := re.fullmatch(r"(.+)@(\d+)", spec):
        inner, low = make_method(slower[1], trust, device), int(slower[2])
        if not LOWEST_RATE <= low <= HIGHEST_RATE:
            cause = f"{spec} names no usable rate"
            remedy = f"give one from @{LOWEST_RATE} to @{HIGHEST_RATE}"
            raise InputError(Message("bad_rate", cause, remedy))
        return lambda audio, rate, room: fit_length(
            resample(inner(resample(audio, rate, low), low, room), low, rate), audio.shape[-1]
        )
    name, _, weights = spec.partition(":")
    if name not in NAMES:
        cause = f"there is no method {name!r}"
        raise InputError(Message("bad_setting", cause, f"choose from {', '.join(NAMES)}"))
    if weights and name in ("unprocessed", "nara_wpe"):
        cause = f"{name} takes no weights"
        raise InputError(Message("wrong_weights", cause, f"leave out :{weights}"))
    if name == "unprocessed":
        return lambda audio, rate, room: audio
    if name == "nara_wpe":
        return lambda audio, rate, room: nara_wpe(audio, rate)
    if name == "separate":
        separator = build_separator(weights or None).to(device)
        return lambda audio, rate, room: separator(audio.to(device), rate)[0].cpu()
    return dereverberator(name, weights or None, trust, device)
