"""A stretch of a long file is that of the whole, and costs only its own length."""

import numpy as np
import pytest
import soundfile
from support.media import encode, sound

from ddsp_dereverb.io import reader as reading
from ddsp_dereverb.io.containers import decoder, tracks
from ddsp_dereverb.io.reader import AudioReader

SOUND = sound(14)
# AAC's noise substitution draws other noise after a seek.
AAC = {"sound_options": {"aac_pns": "0"}}
CLUSTERS = {"cluster_time_limit": "1000"}
VORBIS = {"layout": "stereo", "sound_options": {"strict": "experimental"}}
FROM_THE_START = ("m4a with a hole", "webm with a hole", "pcm in mov", "vorbis in webm")
KINDS = {
    "mp3": ("mp3", "libmp3lame", {}),
    "16 kHz mp3": ("mp3", "libmp3lame", {"rate": 16000}),
    "mp3 without a length": ("mp3", "libmp3lame", {"options": {"write_xing": "0"}}),
    "mp3 of another encoder": ("mp3", "libmp3lame", {}),
    "raw aac": ("adts", "aac", AAC),
    "m4a": ("mp4", "aac", AAC | {"rate": 44100}),
    "alac": ("mp4", "alac", {}),
    "late video": ("mp4", "aac", AAC | {"picture": "mpeg4", "late": 0.3}),
    "webm": ("webm", "libopus", {"options": CLUSTERS}),
    "piped webm": ("webm", "libopus", {"options": CLUSTERS | {"live": "1"}}),
    "mka": ("matroska", "aac", AAC | {"rate": 44100, "options": CLUSTERS}),
    "late mkv": ("matroska", "flac", {"picture": "mpeg4", "late": 0.3}),
    "webm with a hole": ("webm", "libopus", {"hole": (1, 2)}),
    "opus in mp4": ("mp4", "libopus", {}),
    "pcm in mov": ("mov", "pcm_s16le", {}),
    "vorbis in webm": ("webm", "vorbis", VORBIS),
    "piped flac": ("flac", "flac", {}),
    "m4a with a hole": ("mp4", "aac", AAC | {"hole": (1, 2)}),
}


def made(kind):
    muxer, codec, extras = KINDS[kind]
    content = encode(muxer, codec, SOUND, **extras)
    if kind == "mp3 of another encoder":
        return content.replace(b"Lavf", bytes(4)).replace(b"Lavc", bytes(4))
    return content[:22] + bytes(4) + content[26:] if kind == "piped flac" else content


@pytest.fixture
def decoded(monkeypatch):
    """The lengths of all that either library decodes."""
    lengths = []

    def counting(function):
        def counted(*args, **keywords):
            lengths.append(len(samples := function(*args, **keywords)))
            return samples

        return counted

    for module in (reading, decoder):
        monkeypatch.setattr(module, "WORTH_SEEKING", 0.75)
    monkeypatch.setattr(tracks, "samples_of", counting(tracks.samples_of))
    monkeypatch.setattr(soundfile.SoundFile, "read", counting(soundfile.SoundFile.read))
    return lengths


@pytest.mark.parametrize("kind", KINDS)
def test_a_stretch_is_exact_and_decodes_little_else(tmp_path, decoded, kind):
    (path := tmp_path / "a").write_bytes(made(kind))
    with AudioReader(path) as reader:
        whole, rate, said = np.concatenate(list(reader.pieces())), reader.info.rate, reader.warnings
    for start in (
        round(0.76 * rate),
        4 * rate + 1,
        12 * rate + 7,
        len(whole) - 100,
        len(whole) + 9,
    ):
        decoded.clear()
        with AudioReader(path) as reader:
            stretch = reader.stretch(start, rate // 2)
        np.testing.assert_allclose(stretch, whole[start : start + rate // 2], atol=1e-5)
        assert kind in FROM_THE_START or start > len(whole) or sum(decoded) < 7 * rate
        assert set(reader.warnings) <= set(said)
