"""From a microphone to an output device, through PortAudio."""

import re
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ddsp_dereverb.errors import InputError, Message, require, warn
from ddsp_dereverb.live.guard import Guarded

REPORT_SECONDS, LOST_SECONDS = 0.25, 3.0
# The share of its time that cleaning may take, on average, before hops start to come late.
MOST_LOAD = 0.8
QUICKEST_SYSTEM = "WASAPI"
LOST = Message("device_lost", "a sound device has gone away", "plug it in, and start again")
TOO_SLOW = Message(
    "too_slow", "this machine cannot keep up", "close other programs, or choose a lower rate"
)
DROPOUTS = Message(
    "dropouts",
    "sound is being dropped",
    "close other programs, or give the devices a longer buffer",
)


@dataclass
class Status:
    """Peaks since the last report, the delay in seconds from one device to the other, and more.

    `load` is the share of the time that cleaning takes.
    """

    peak_in: float = 0.0
    peak_out: float = 0.0
    delay: float = 0.0
    dropouts: int = 0
    load: float = 0.0


def list_devices() -> list[dict[str, Any]]:
    library = require("sounddevice", "live")
    return [
        {
            "number": device["index"],
            "name": device["name"],
            "system": library.query_hostapis(device["hostapi"])["name"],
            "inputs": device["max_input_channels"],
            "outputs": device["max_output_channels"],
            "rate": round(device["default_samplerate"]),
        }
        for device in library.query_devices()
    ]


class Route(NamedTuple):
    """The input and the output, as PortAudio's streams take them."""

    device: tuple[int, int]
    channels: tuple[int, int]
    extra_settings: Any


def named(name: str, kind: str, system: dict[str, Any], library: Any) -> list[dict[str, Any]]:
    """The devices of one host API that a number, words of a name, or `default` can mean."""
    devices = [library.query_devices(number) for number in system["devices"]]
    devices = [each for each in devices if each[f"max_{kind}_channels"]]
    if name == "default" or name.isdecimal():
        number = int(name) if name.isdecimal() else system[f"default_{kind}_device"]
        return [each for each in devices if each["index"] == number]
    words = re.compile(".*".join(map(re.escape, name.split())), re.IGNORECASE)
    found = [each for each in devices if words.search(f"{each['name']}, {system['name']}")]
    return [each for each in found if each["name"].lower() == name.lower()] or found


def find_route(source: str, sink: str, rate: int, channels: tuple[int, int]) -> Route:
    """Within one host API, as a stream needs. Windows lists each device under several."""
    library, names = require("sounddevice", "live"), {"input": source, "output": sink}
    systems = sorted(library.query_hostapis(), key=lambda each: QUICKEST_SYSTEM not in each["name"])
    found = [{kind: named(names[kind], kind, each, library) for kind in names} for each in systems]
    causes = [f"there is no {k} {names[k]!r}" for k in names if not any(x[k] for x in found)]
    for system, pair in zip(systems, found, strict=True):
        if not all(pair.values()):
            continue
        for kind, devices in pair.items():
            if len(devices) > 1:
                listed = " or ".join(f"{each['index']} ({each['name']})" for each in devices)
                cause = f"the {kind} {names[kind]!r} could be {listed}"
                raise InputError(Message("ambiguous_device", cause, "give its number"))
        # Or it would take no rate but its mixer's.
        converting = QUICKEST_SYSTEM in system["name"]
        extra = library.WasapiSettings(auto_convert=True) if converting else None
        (heard,), (played,) = pair.values()
        try:
            for kind, device, count in zip(names, (heard, played), channels, strict=True):
                check = getattr(library, f"check_{kind}_settings")
                check(device["index"], count, "float32", extra, rate)
            return Route((heard["index"], played["index"]), channels, extra)
        except library.PortAudioError as error:
            form = f"{count} channel(s) at {rate} Hz"
            causes.append(f"the {kind} {device['name']!r} cannot take {form} ({error.args[0]})")
    causes.append(f"{source!r} and {sink!r} belong to different sound systems")
    raise InputError(Message("bad_device", causes[0], "choose another device or rate"))


class Relay:
    """Cleans each hop on PortAudio's own thread."""

    def __init__(self, model: Guarded) -> None:
        self._model, self.status = model, Status()
        self._state = model.step(np.zeros((model.channels, model.hop), np.float32))[1]  # warms up
        self.last_call = time.monotonic()

    def __call__(self, heard: np.ndarray, out: np.ndarray, frames: int, _: Any, flags: Any) -> None:
        status, started, heard = self.status, time.monotonic(), heard.T[self._model.heard]
        out.T[:], self._state = self._model.step(heard, self._state)
        status.peak_in = max(status.peak_in, float(np.abs(heard).max()))
        status.peak_out = max(status.peak_out, float(np.abs(out).max()))
        status.dropouts += bool(flags) and not flags.priming_output
        self.last_call = time.monotonic()
        status.load += 0.02 * ((self.last_call - started) * self._model.rate / frames - status.load)

    def report(self, show: Callable[[Status], None]) -> None:
        show(self.status)
        self.status.peak_in = self.status.peak_out = 0.0
        if self.status.load > MOST_LOAD:
            warn(TOO_SLOW)
        elif self.status.dropouts > 3:  # a few come with every start
            warn(DROPOUTS)


def run_devices(
    model: Guarded, route: Route, buffer: float, show: Callable[[Status], None]
) -> None:
    """Until it is interrupted, or a device is lost. Each device gets `buffer` seconds."""
    library, relay = require("sounddevice", "live"), Relay(model)
    try:
        settings = {"dtype": "float32", "latency": buffer, **route._asdict()}
        stream = library.Stream(model.rate, model.hop, callback=relay, **settings)
        stream.start()
    except library.PortAudioError as error:
        cause = f"cannot open the sound devices ({error.args[0]})"
        raise InputError(Message("bad_device", cause, "choose others")) from error
    relay.status.delay = sum(stream.latency) + model.latency_samples / model.rate
    relay.last_call = time.monotonic()
    try:
        while stream.active and time.monotonic() - relay.last_call < LOST_SECONDS:
            time.sleep(REPORT_SECONDS)
            relay.report(show)
        raise InputError(LOST)
    finally:
        # Closing a device that is gone can wait for ever.
        closing = threading.Thread(target=stream.close, daemon=True)
        closing.start()
        closing.join(LOST_SECONDS)
