"""From a microphone to an output device, through PortAudio."""

import re
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ddsp_dereverb.errors import InputError, Message, require, warn
from ddsp_dereverb.live.graph import Guarded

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
                raise InputError("ambiguous_device", cause, "give its number")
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
    raise InputError("bad_device", causes[0], "choose another device or rate")


class Relay:
    """Cleans each hop on PortAudio's own thread. `load` is the share of the time that it takes."""

    def __init__(self, model: Guarded) -> None:
        self.model, self.dropouts = model, 0
        self.peak_in = self.peak_out = self.load = 0.0
        self.delay = model.latency_samples / model.rate  # in seconds; the devices add theirs
        self._state = model.step(np.zeros((model.channels, model.hop), np.float32))[1]  # warms up
        self.last_call = time.monotonic()

    def __call__(self, heard: np.ndarray, out: np.ndarray, frames: int, _: Any, flags: Any) -> None:
        started, heard = time.monotonic(), heard.T[self.model.heard]
        out.T[:], self._state = self.model.step(heard, self._state)
        self.peak_in = max(self.peak_in, float(np.abs(heard).max()))
        self.peak_out = max(self.peak_out, float(np.abs(out).max()))
        self.dropouts += bool(flags) and not flags.priming_output
        self.last_call = time.monotonic()
        self.load += 0.02 * ((self.last_call - started) * self.model.rate / frames - self.load)

    def report(self, show: Callable[[str], None]) -> None:
        heard, out = 20 * np.log10(np.maximum([self.peak_in, self.peak_out], 1e-5))
        self.peak_in = self.peak_out = 0.0
        show(
            f"in {heard:4.0f} dB  out {out:4.0f} dB  delay {1000 * self.delay:.0f} ms  "
            f"load {self.load:4.0%}  dropouts {self.dropouts}"
        )
        if self.load > MOST_LOAD:
            warn(TOO_SLOW)
        elif self.dropouts > 3:  # a few come with every start
            warn(DROPOUTS)


def run_devices(relay: Relay, route: Route, buffer: float, show: Callable[[str], None]) -> None:
    """Until it is interrupted, or a device is lost. Each device gets `buffer` seconds."""
    library, model = require("sounddevice", "live"), relay.model
    try:
        settings = {"dtype": "float32", "latency": buffer, **route._asdict()}
        stream = library.Stream(model.rate, model.hop, callback=relay, **settings)
        stream.start()
    except library.PortAudioError as error:
        cause = f"cannot open the sound devices ({error.args[0]})"
        raise InputError("bad_device", cause, "choose others") from error
    relay.delay += sum(stream.latency)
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
