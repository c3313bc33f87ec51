"""From a microphone to an output device, through PortAudio."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddsp_dereverb.errors import InputError, Message, require, warn
from ddsp_dereverb.live.graph import Graph

REPORT_SECONDS, LOST_SECONDS = 0.25, 3.0
# The share of its time that cleaning may take, on average, before hops start to come late.
MOST_LOAD = 0.8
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


def find_device(name: str, kind: str, rate: int, channels: int) -> int:
    """By its number, by a part of its name, or `default`. `kind` is input or output."""
    library = require("sounddevice", "live")
    wanted = None if name == "default" else int(name) if name.isdecimal() else name
    try:
        number: int = library.query_devices(wanted, kind)["index"]
        getattr(library, f"check_{kind}_settings")(number, channels, "float32", samplerate=rate)
    except (ValueError, library.PortAudioError) as error:
        reason = " ".join(str(error.args[0]).split())
        cause = (
            f"cannot use {name} as the {kind}, with {channels} channel(s) at {rate} Hz ({reason})"
        )
        raise InputError(Message("bad_device", cause, "choose another device or rate")) from error
    return number


class Relay:
    """Cleans each hop on PortAudio's own thread."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self.status = graph, Status()
        self._state = graph.step(np.zeros((graph.channels, graph.hop), np.float32))[1]  # warms up
        self.last_call = time.monotonic()

    def __call__(self, heard: np.ndarray, out: np.ndarray, frames: int, _: Any, flags: Any) -> None:
        status, started = self.status, time.monotonic()
        cleaned, self._state = self._graph.step(heard.T, self._state)
        np.clip(cleaned.T, -1, 1, out=out)
        status.peak_in = max(status.peak_in, float(np.abs(heard).max()))
        status.peak_out = max(status.peak_out, float(np.abs(out).max()))
        status.dropouts += bool(flags) and not flags.priming_output
        self.last_call = time.monotonic()
        status.load += 0.02 * ((self.last_call - started) * self._graph.rate / frames - status.load)

    def report(self, show: Callable[[Status], None]) -> None:
        show(self.status)
        self.status.peak_in = self.status.peak_out = 0.0
        if self.status.load > MOST_LOAD:
            warn(TOO_SLOW)
        elif self.status.dropouts > 3:  # a few come with every start
            warn(DROPOUTS)


def run_devices(
    graph: Graph, devices: tuple[int, int], buffer: float, show: Callable[[Status], None]
) -> None:
    """Until it is interrupted, or a device is lost. Each device gets `buffer` seconds."""
    library, relay = require("sounddevice", "live"), Relay(graph)
    try:
        stream = library.Stream(
            graph.rate, graph.hop, devices, graph.channels, "float32", buffer, callback=relay
        )
        stream.start()
    except library.PortAudioError as error:
        cause = f"cannot open the sound devices ({error.args[0]})"
        raise InputError(Message("bad_device", cause, "choose others")) from error
    relay.status.delay = sum(stream.latency) + graph.latency_samples / graph.rate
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
