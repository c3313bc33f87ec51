"""Audio files for tests, and stand-in models whose right answer is known exactly."""

import struct
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from torch.nn.functional import pad

from ddsp_dereverb.batches import BatchOptions, dereverb_files
from ddsp_dereverb.dereverb.chain import Chain
from ddsp_dereverb.dereverb.cleaned import Cleaned
from ddsp_dereverb.dsp.lengths import within
from ddsp_dereverb.errors import AudioWarning, FileError

RATE = 8000


def noise(seconds=0.5, channels=1, rate=RATE, seed=0, level=0.1):
    """`(time, channel)`, as soundfile has it."""
    return level * np.random.default_rng(seed).standard_normal((round(seconds * rate), channels))


def tones(channels, seconds=0.5, rate=48000):
    """A pitch of its own in each channel, which survives lossy coding."""
    time = np.arange(round(seconds * rate))[:, None] / rate
    return 0.2 * np.sin(2 * np.pi * time * (60 + 20 * np.arange(channels)))


def save(path, samples=None, rate=RATE, subtype=None, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    if subtype is None and path.suffix == ".wav":
        subtype = "FLOAT"
    soundfile.write(path, noise() if samples is None else samples, rate, subtype, **options)
    return path


def load(path):
    return soundfile.read(path, always_2d=True)[0]


def form(path):
    info = soundfile.info(path)
    return info.format, info.subtype, info.samplerate, info.channels, info.frames


def tree(folder):
    """Every file below a folder, hidden ones too."""
    return sorted(p.relative_to(folder).as_posix() for p in Path(folder).rglob("*") if p.is_file())


def chunk(name, body, order="<"):
    return struct.pack(f"{order}4sI", name, len(body)) + body + bytes(len(body) % 2)


def riff(*chunks, magic=b"RIFF"):
    return chunk(magic, b"WAVE" + b"".join(chunks))


def fmt_chunk(channels=1, rate=RATE, tag=1, extension=b""):
    """For 16-bit samples."""
    frame = 2 * channels
    return chunk(
        b"fmt ", struct.pack("<HHIIHH", tag, channels, rate, rate * frame, frame, 16) + extension
    )


def pcm(samples):
    return np.rint(samples * 32768).astype("<i2").tobytes()


def chunks_in(path):
    """The chunks of a sound WAV or AIFF file by name, checking that its sizes add up."""
    content, at, found = path.read_bytes(), 12, {}
    order = "<" if content.startswith(b"RIFF") else ">"
    assert struct.unpack_from(f"{order}I", content, 4)[0] == len(content) - 8
    while at < len(content):
        name, size = struct.unpack_from(f"{order}4sI", content, at)
        found[name] = content[at + 8 : at + 8 + size]
        at += 8 + size + size % 2
    assert at == len(content)
    return found


def echoes(audio, rate):
    """A filter that reaches 50 ms to either side, so that blocks need their context."""
    lag = rate // 20
    padded = pad(audio, (lag, lag))
    return 0.5 * audio - 0.2 * padded[..., : -2 * lag] + 0.1 * padded[..., 2 * lag :]


class StandInDereverb(Chain):
    """Runs `effect(audio, rate)` as its method, in short blocks."""

    block, context, shortest = 1.0, 0.05, 0.1

    def __init__(self, effect=echoes, mix=1.0):
        super().__init__(None, "own", mix)
        self.effect, self.shapes = effect, []

    def _run(self, audio, rate, rooms, lengths):
        self.shapes.append(tuple(audio.shape))
        return Cleaned.by("filter", within(self.effect(audio, rate), lengths))


class StandInSeparator(StandInDereverb):
    def forward(self, audio, rate, lengths=None):
        dialogue = self.effect(audio, rate)
        return dialogue, audio - dialogue


def filtered(samples, rate=RATE):
    """What `echoes` makes of a whole file at once."""
    return echoes(torch.from_numpy(samples.T.copy()), rate).numpy().T


def run(inputs, output, model=None, **options):
    return dereverb_files(
        inputs, output, model or StandInDereverb(), BatchOptions(**{"device": "cpu", **options})
    )


def pass_through(source, **options):
    """The result of a model that changes nothing, written to a folder beside `source`."""
    (result,) = run(
        source, source.parent / "out", StandInDereverb(lambda audio, _: audio), **options
    )
    assert result.error is None
    return result


@contextmanager
def refused(code, kind=FileError):
    """Expects an error with this code, which it yields the record of."""
    with pytest.raises(kind) as raised:
        yield raised
    assert raised.value.code == code


@contextmanager
def warned(code):
    """Expects an `AudioWarning` with this code, and no other."""
    with pytest.warns(AudioWarning) as said:
        yield said
    assert [each.message.code for each in said] == [code]
