"""Against a PulseAudio server of the tests' own, with null sinks in place of hardware."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from ctypes.util import find_library
from types import SimpleNamespace

import numpy as np
import pytest
from support.live import COMMAND

from ddsp_dereverb.errors import AudioWarning, InputError
from ddsp_dereverb.live import Graph
from ddsp_dereverb.live.devices import Relay, find_route
from ddsp_dereverb.live.graph import Guarded

needs_a_server = pytest.mark.skipif(
    not (shutil.which("pulseaudio") and shutil.which("pactl") and find_library("portaudio")),
    reason="PulseAudio or PortAudio is not installed",
)
RAW = ["--raw", "--format=float32le", "--rate=8000", "--channels=2"]
# The real command, which does not wait for seconds between the lines of its log.
CHATTY = [*COMMAND[:2], f"import ddsp_dereverb.cli.stream as s; s.LINE_SECONDS = 0; {COMMAND[2]}"]


@contextmanager
def running(*command, **options):
    with subprocess.Popen(command, **options) as child:
        watchdog = threading.Timer(90, child.kill)  # so that a failure does not wait for ever
        watchdog.start()
        try:
            yield child
        finally:
            watchdog.cancel()
            child.kill()


@pytest.fixture
def server():
    """Yields the process. `room.monitor` is the microphone, and `clean_mic` is for the call."""
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        settings = {
            "HOME": folder,
            "XDG_RUNTIME_DIR": folder,
            "PULSE_SERVER": f"unix:{folder}/socket",
        }
        for name, value in (
            settings | {"PULSE_SOURCE": "room.monitor", "PULSE_SINK": "clean"}
        ).items():
            patch.setenv(name, value)
        door = f"module-native-protocol-unix socket={folder}/socket auth-anonymous=1"
        with running(
            "pulseaudio", "-n", "--exit-idle-time=-1", "--disable-shm", "-L", door
        ) as child:
            while subprocess.run(["pactl", "info"], capture_output=True).returncode:
                assert child.poll() is None
                time.sleep(0.1)
            for module in (
                "module-null-sink sink_name=room",
                "module-null-sink sink_name=clean",
                "module-remap-source master=clean.monitor source_name=clean_mic",
            ):
                subprocess.run(["pactl", "load-module", *module.split()], check=True)
            yield child


def streaming(graph_file, *more):
    devices = ["--input", "pulse", "--output", "pulse", "--buffer", "200"]
    form = ["--rate", "8000", "--channels", "2", "--weights", str(graph_file)]
    return running(*CHATTY, "stream", *devices, *form, *more, stderr=subprocess.PIPE, text=True)


def until(child, words):
    lines = []
    for line in child.stderr:
        if words in line:
            return line
        lines.append(line)
    pytest.fail("".join(lines))


@needs_a_server
def test_a_tone_reaches_the_virtual_microphone(server, graph_file, tmp_path):
    listed = subprocess.run([*COMMAND, "stream", "--list-devices"], capture_output=True, text=True)
    assert "pulse" in listed.stdout
    tone = 0.25 * np.sin(2 * np.pi * 440 / 8000 * np.arange(120 * 8000))
    tone.repeat(2).astype("<f4").tofile(tmp_path / "tone.raw")
    with (
        running("pacat", "-d", "room", *RAW, tmp_path / "tone.raw"),
        streaming(graph_file, "--noise-reduction", "0", "--reverb-reduction", "0") as child,
    ):
        assert "dropouts" in until(child, "in  -12 dB  out  -12 dB  delay")
        with running("parec", "-d", "clean_mic", *RAW, stdout=subprocess.PIPE) as call:
            heard = np.frombuffer(call.stdout.read(8 * 32_000), "<f4")[::2]
        assert np.abs(np.fft.rfft(heard)).argmax() / 4 == pytest.approx(440, abs=3)
        child.terminate()
        assert "dropout(s)" in until(child, "stopped") and child.wait() == 0


@needs_a_server
def test_a_device_that_is_missing_or_goes_away_is_named(server, graph_file):
    with streaming(graph_file, "--input", "no such microphone") as child:
        assert "--list-devices" in until(child, "there is no input")
    with streaming(graph_file) as child:
        until(child, "delay")
        os.kill(server.pid, signal.SIGKILL)
        assert until(child, "has gone away") and child.wait() == 1


def test_a_machine_that_cannot_keep_up_is_told(graph_file, monkeypatch):
    graph, clock = Guarded(Graph(graph_file)), iter(np.arange(0, 100, 0.02))
    monkeypatch.setattr("ddsp_dereverb.live.devices.time.monotonic", lambda: next(clock))
    relay, hop = Relay(graph), np.zeros((graph.hop, 2), np.float32)
    for _ in range(100):
        relay(hop, hop.copy(), graph.hop, None, None)
    with pytest.warns(AudioWarning) as caught:
        relay.report(lambda status: None)
    assert caught[0].message.code == "too_slow"


@pytest.fixture
def windows(monkeypatch):
    """Each device under four host APIs. MME cuts names short, and WASAPI opens no more than two."""
    hardware = [
        ("Microphone Array (Realtek(R) Audio)", 2, 0),
        ("Microphone (Focusrite Scarlett USB Audio)", 4, 0),
        ("Speakers (Realtek(R) Audio)", 0, 2),
        ("Headphones (Focusrite Scarlett USB Audio)", 0, 2),
    ]
    names = ["MME", "Windows DirectSound", "Windows WASAPI", "Windows WDM-KS"]
    keys = ("name", "max_input_channels", "max_output_channels")
    devices = [dict(zip(keys, hardware[n % 4], strict=True), index=n) for n in range(16)]
    for each in devices[:4]:
        each["name"] = each["name"][:31]
    systems = [
        {"name": name, "devices": range(n, n + 4)}
        | {"default_input_device": n, "default_output_device": n + 2}
        for name, n in zip(names, range(0, 16, 4), strict=True)
    ]

    def check(number, channels, dtype, extra, rate):
        is_wasapi = 8 <= number < 12
        if channels > (2 if is_wasapi else 4) or (extra == {"auto_convert": True}) != is_wasapi:
            raise OSError("Invalid number of channels")

    library = SimpleNamespace(
        query_devices=devices.__getitem__,
        query_hostapis=lambda: systems,
        check_input_settings=check,
        check_output_settings=check,
        WasapiSettings=dict,
        PortAudioError=OSError,
    )
    monkeypatch.setitem(sys.modules, "sounddevice", library)


@pytest.mark.parametrize(
    ("source", "sink", "inputs", "expected"),
    [
        ("USB", "default", 1, (9, 10)),
        ("default", "headphones usb", 1, (8, 11)),
        ("1", "default", 1, (1, 2)),
        ("USB DirectSound", "Speakers", 1, (5, 6)),
        ("USB", "default", 3, (5, 6)),
    ],
)
def test_both_devices_come_from_one_of_windows_host_apis(windows, source, sink, inputs, expected):
    assert find_route(source, sink, 16_000, (inputs, 1)).device == expected


@pytest.mark.parametrize(
    ("source", "sink", "inputs", "code"),
    [
        ("Microphone", "default", 1, "ambiguous_device"),
        ("1", "10", 1, "bad_device"),
        ("Speakers", "default", 1, "bad_device"),
        ("USB", "default", 5, "bad_device"),
    ],
)
def test_devices_that_cannot_be_used_are_refused(windows, source, sink, inputs, code):
    with pytest.raises(InputError) as caught:
        find_route(source, sink, 16_000, (inputs, 1))
    assert caught.value.code == code
