import re
import struct

import numpy as np
import pytest
import soundfile
import torch
from support.audio_files import (
    RATE,
    chunk,
    fmt_chunk,
    form,
    load,
    noise,
    pcm,
    refused,
    riff,
    save,
    tones,
    tree,
    warned,
)
from support.media import packets_of

from ddsp_dereverb.io import AudioWarning, audio_info, read_audio, write_audio
from ddsp_dereverb.io.containers import wave
from ddsp_dereverb.io.marks import record_of


@pytest.mark.parametrize(
    ("name", "subtype", "step"),
    [
        ("a.wav", None, 0),
        ("a.WAV", "pcm_u8", 2**-7),
        ("a.wav", "PCM_16", 2**-15),
        ("a.wav", "PCM_32", 2**-31),
        ("a.rf64", "PCM_24", 2**-23),
        ("Tórshavn 録音 v1.2.flac", None, 2**-23),
        ("a.aiff", "PCM_S8", 2**-7),
        ("a.aif", "PCM_24", 2**-23),
        ("a.caf", "PCM_16", 2**-15),
        ("a.w64", "FLOAT", 0),
    ],
)
def test_round_trip_is_within_half_a_step(tmp_path, name, subtype, step):
    audio = torch.from_numpy(noise(1001 / RATE, channels=3).T).float()
    write_audio(tmp_path / name, audio, RATE, subtype=subtype)
    again, rate = read_audio(tmp_path / name)
    assert (rate, again.dtype, again.shape) == (RATE, torch.float32, audio.shape)
    assert (again - audio).abs().max() <= step / 2
    assert tree(tmp_path) == [name]


@pytest.mark.parametrize("name", ["a.ogg", "a.opus", "a.mp3"])
def test_lossy_files_read_in_pieces_as_they_do_at_once(tmp_path, monkeypatch, name):
    monkeypatch.setattr("ddsp_dereverb.io.reader.PIECE_SAMPLES", 1000)
    write_audio(tmp_path / name, torch.from_numpy(tones(2).T), 48000)
    audio, _ = read_audio(tmp_path / name)
    np.testing.assert_allclose(audio.T, load(tmp_path / name), atol=1e-4)
    assert audio_info(tmp_path / name).frames == audio.shape[1] == 24000


def test_aiff_pad_byte_is_not_a_sample(tmp_path):
    write_audio(tmp_path / "a.aiff", torch.zeros(3), RATE, subtype="PCM_S8")
    assert form(tmp_path / "a.aiff")[-1] == 3


def test_audio_that_would_clip_is_lowered(tmp_path):
    with warned("lowered"):
        write_audio(tmp_path / "a.flac", torch.tensor([0.5, -2.0]), RATE)
    assert load(tmp_path / "a.flac").ravel().tolist() == [0.25, -1]


@pytest.mark.parametrize(
    ("name", "audio", "code"),
    [
        ("a.wav", torch.tensor([0, torch.nan]), "not_finite"),
        ("a.wav", torch.zeros(1, 1, 9), "bad_shape"),
        ("a.wav", torch.zeros(900, 2), "too_many_channels"),
        ("a.flac", torch.zeros(9, 100), "needs_wav"),
        ("a.txt", torch.zeros(9), "bad_setting"),
    ],
)
def test_what_cannot_be_written_leaves_nothing(tmp_path, name, audio, code):
    with refused(code):
        write_audio(tmp_path / name, audio, RATE)
    assert tree(tmp_path) == []


def test_wav_becomes_rf64_when_riff_cannot_hold_it(tmp_path, monkeypatch):
    header = wave.wave_header(b"RIFF", fmt_chunk(), 5 << 30, frames=5 << 29)
    assert header.startswith(b"RF64\xff\xff\xff\xffWAVEds64")
    assert struct.unpack_from("<QQQ", header, 20) == (len(header) - 8 + (5 << 30), 5 << 30, 5 << 29)
    monkeypatch.setattr(wave, "LARGEST_RIFF", 1000)
    write_audio(tmp_path / "a.wav", torch.full((2, 500), 0.5), RATE)
    assert form(tmp_path / "a.wav") == ("RF64", "FLOAT", RATE, 2, 500)
    assert (load(tmp_path / "a.wav") == 0.5).all()


@pytest.mark.parametrize("stated", [0, 2000, 2**31, 2**32 - 1])
def test_wav_of_a_dead_recorder_is_read_in_full(tmp_path, stated):
    samples, path = noise(channels=2), tmp_path / "a.wav"
    header = riff(fmt_chunk(2), chunk(b"data", b""))[:-4] + struct.pack("<I", stated)
    path.write_bytes(header + pcm(samples) + b"\1")
    with warned("wrong_header"):
        audio, _ = read_audio(path)
    np.testing.assert_allclose(audio.T, samples, atol=2**-16)


def test_rf64_of_a_dead_recorder_and_bw64_are_read(tmp_path):
    content = save(tmp_path / "a.wav", format="RF64").read_bytes()
    (tmp_path / "dead.wav").write_bytes(content[:20] + bytes(24) + content[44:])
    (tmp_path / "bw64.wav").write_bytes(b"BW64" + content[4:])
    whole, _ = read_audio(tmp_path / "a.wav")
    assert read_audio(tmp_path / "bw64.wav")[0].equal(whole)
    with pytest.warns(AudioWarning):
        assert read_audio(tmp_path / "dead.wav")[0].equal(whole)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("trailer", [bytes(4000), b"ID3" + b"x" * 900, b"\1\2\3"])
def test_bytes_after_a_finished_wav_are_not_audio(tmp_path, trailer):
    (tmp_path / "a.wav").write_bytes(riff(fmt_chunk(), chunk(b"data", pcm(noise()))) + trailer)
    assert read_audio(tmp_path / "a.wav")[0].shape == (1, 4000)


@pytest.mark.filterwarnings("ignore::ddsp_dereverb.io.AudioWarning")
@pytest.mark.parametrize("stated", [0, 2**36 - 1])
def test_flac_length_comes_from_the_audio_not_the_header(tmp_path, stated):
    content = bytearray(save(tmp_path / "a.flac").read_bytes())
    content[21:26] = ((content[21] & 0xF0) << 32 | stated).to_bytes(5)
    (tmp_path / "a.flac").write_bytes(content)
    assert read_audio(tmp_path / "a.flac")[0].shape == (1, 4000)
    assert audio_info(tmp_path / "a.flac").frames == 4000


@pytest.mark.parametrize(
    ("make", "code"),
    [
        (lambda path: None, "no_such_file"),
        (lambda path: path.mkdir(), "not_a_file"),
        (lambda path: path.touch(), "empty"),
        (lambda path: path.write_text("<html>404</html>"), "not_audio"),
        (lambda path: save(path, np.zeros(0)), "empty"),
        (lambda path: save(path, np.r_[np.zeros(RATE), np.inf]), "not_finite"),
        (lambda path: save(path, np.r_[0, np.nan]), "not_finite"),
        (lambda path: save(path, rate=384000), "unsupported_rate"),
        (lambda path: save(path, format="MAT5"), "matlab_file"),
        (lambda path: save(path, rate=4000), "unsupported_rate"),
        (lambda path: save(path, np.zeros((9, 65))), "too_many_channels"),
        (lambda path: save(path, noise(3)), "too_long"),
    ],
)
def test_bad_input_is_named_with_its_cause(tmp_path, make, code):
    make(tmp_path / "a.wav")
    with refused(code) as raised:
        read_audio(tmp_path / "a.wav", max_seconds=2)
    assert raised.value.path == tmp_path / "a.wav" and raised.value.remedy


def test_cut_flac_is_not_passed_off_as_whole(tmp_path):
    path = save(tmp_path / "a.flac", noise(2))
    path.write_bytes(path.read_bytes()[:12345])
    with warned("cut_short") as said:
        read_audio(path)
    assert re.findall(r"\d\.\d\d", said[0].message.cause) == ["0.51", "2.00"]


def test_false_mp3_is_refused_without_decoder_noise(tmp_path, capfd):
    (tmp_path / "a.mp3").write_text("not found " * 300)
    with refused("not_audio"):
        read_audio(tmp_path / "a.mp3")
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("ending", [b"", b"TAG" + bytes(125), b"\xff\xfb\x10\xc4 cut"])
def test_mp3_without_a_length_header_is_read_to_its_end(tmp_path, capfd, ending):
    # A loud start has large frames, from which the length is underestimated.
    samples = np.r_[noise(0.3, rate=44100), np.zeros((3 * 44100, 1))]
    content = save(tmp_path / "a.mp3", samples, 44100).read_bytes()
    (tmp_path / "a.mp3").write_bytes(content[content.index(b"\xff\xfb", 200) :] + ending)
    assert soundfile.info(tmp_path / "a.mp3").frames < len(samples)
    assert read_audio(tmp_path / "a.mp3")[0].shape[1] == pytest.approx(len(samples), abs=2304)
    assert "rror" not in capfd.readouterr().err


@pytest.mark.parametrize("rate", [8000, 12000, 22050, 24000, 48000])
@pytest.mark.parametrize("suffix", ["mp3", "caf", "w64"])
def test_our_mark_changes_nothing_that_a_player_reads(tmp_path, suffix, rate):
    samples = noise(0.5, 2, rate).astype(np.float32)
    ours, theirs = tmp_path / f"a.{suffix}", tmp_path / f"b.{suffix}"
    subtype = None if suffix == "mp3" else "FLOAT"
    write_audio(ours, torch.from_numpy(samples.T), rate)
    save(theirs, samples, rate, subtype)
    assert (record_of(ours), record_of(theirs)) == ("", None)
    assert np.array_equal(load(ours), load(theirs))
    assert b"".join(packets_of(ours, audio=0)) == b"".join(packets_of(theirs, audio=0))
