"""A decoder's line gives the sound that running it would, and no other line is read."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
from support.corpora import RATE, write_lines, write_noise

from ddsp_dereverb.io.manifests import read_entry, read_manifest


@pytest.fixture(autouse=True)
def sound(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_noise(Path("my take.flac"), 0.5, channels=2)


def entry_of(command):
    line = f"u {command} |".replace("FILE", '"my take.flac"')
    (entry,) = read_manifest(write_lines(Path("wav.scp"), line))
    return entry


@pytest.mark.parametrize(
    ("command", "mix"),
    [
        ("flac -c -d -s FILE", np.eye(2)),
        ("/usr/bin/flac -cds FILE 2>/dev/null", np.eye(2)),
        ("cat FILE | sox -t flac - -t wav -", np.eye(2)),
        ("sox FILE -r 16k -b 16 -t wav - remix 2", [[0, 1]]),
        ("sox FILE -c 1 -t wav - rate -v 16000", [[0.5, 0.5]]),
        ("$KALDI_ROOT/tools/sph2pipe -f wav -p -c 1 FILE", [[1, 0]]),
        ("sph2pipe FILE -f wav -c 2 -p | ffmpeg -i pipe:0 -ac 1 -f wav pipe:1", [[0, 1]]),
        ("ffmpeg -threads 1 -i FILE -ar 16000 -map_channel 0.0.0  -f wav pipe:1", [[1, 0]]),
        ("ffmpeg -v 8 -i FILE -af 'pan=mono|c0=c1' -acodec pcm_s16le -f wav -", [[0, 1]]),
    ],
)
def test_plain_decoding(sound, command, mix):
    audio, rate = read_entry(entry_of(command))
    assert rate == RATE and np.allclose(audio, mix @ sound, atol=1e-7)


@pytest.mark.parametrize(
    "command",
    [
        "sox FILE -t wav - speed 0.9",
        "sox FILE -t wav - trim 0 0.1",
        "sox -v 2 FILE -t wav -",
        "sox -r 8000 FILE -t wav -",
        "sox FILE FILE -t wav -",
        "sox FILE -t wav - remix 1 2",
        "sox FILE -t mp3 - | sox -t mp3 - -t wav -",
        "ffmpeg -ss 0.1 -i FILE -f wav -",
        "ffmpeg -i FILE -acodec pcm_mulaw -f wav -",
        "sph2pipe -t 0:0.1 FILE",
        "flac -cd --skip=100 FILE",
        "flac -cd FILE; touch ran",
        "flac -cd $(touch ran)",
        "flac -cd FILE | wav-reverberate - -",
        "flac -cd 'FILE",
        "flac -cd",
    ],
)
def test_what_would_change_the_sound_is_refused_and_never_run(command):
    assert entry_of(command).error.code == "is_command" and not Path("ran").exists()


def test_a_segment_comes_at_the_rate_that_the_line_asks_for():
    def tone(hertz, rate, start, stop):
        return 0.3 * np.sin(2 * np.pi * hertz * np.arange(start * rate, stop * rate) / rate)

    soundfile.write("a.wav", tone(441, 48000, 0, 3) + tone(12000, 48000, 0, 3), 48000)
    write_lines(Path("segments"), "s u 0.5 2.5")
    (audio,), rate = read_entry(entry_of("ffmpeg -i a.wav -f wav -ar 16000 -ab 16 -ac 1 -"))
    assert (rate, len(audio)) == (16000, 32000)
    assert np.allclose(audio[100:-100], tone(441, 16000, 0.5, 2.5)[100:-100], atol=1e-3)


def test_lhotses_commands_are_read_too(sound):
    source = {"type": "command", "channels": [0], "source": "sph2pipe -c 2 'my take.flac'"}
    (entry,) = read_manifest(write_lines(Path("r.jsonl"), {"id": "r", "sources": [source]}))
    assert np.array_equal(read_entry(entry)[0], sound[1:])
