"""A small file cannot make us read other files, or make hours of silence."""

import io

import av
import pytest
from support.audio_files import refused, save
from support.measuring import run
from support.media import RATE, edited, encode, sound

from ddsp_dereverb.io import audio
from ddsp_dereverb.io.containers import id3
from ddsp_dereverb.io.reader import AudioReader

HOUR = 3600


def with_holes(path, holes, muxer="matroska"):
    """Four seconds of sound, with these seconds of nothing before the second, third and last."""
    whole = io.BytesIO(encode("matroska", "flac", sound(4)))
    with av.open(whole) as source, av.open(str(path), "w", muxer) as output:
        copy = output.add_stream_from_template(source.streams[0])
        for packet in filter(lambda each: each.size, source.demux()):
            late = sum(holes[: int(packet.pts * packet.time_base)])
            packet.pts = packet.dts = packet.pts + round(late / packet.time_base)
            packet.stream = copy
            output.mux(packet)
    return path


@pytest.mark.parametrize("muxer", ["matroska", "mp4"])
@pytest.mark.parametrize("holes", [[5 * HOUR] * 3, [0.4 * HOUR] * 3])
def test_too_much_silence_is_refused_before_it_is_made(tmp_path, muxer, holes):
    frames = 0
    with (
        AudioReader(with_holes(tmp_path / "a", holes, muxer)) as reader,
        refused("too_many_holes"),
    ):
        for piece in reader.pieces():
            frames += len(piece)
    assert frames < 61 * RATE


def test_a_long_pause_is_kept(tmp_path):
    with AudioReader(with_holes(tmp_path / "a", [100, 20])) as reader:
        assert sum(map(len, reader.pieces())) / RATE == pytest.approx(124, abs=0.01)
    assert [each.code for each in reader.warnings] == ["holes"]


def test_a_jump_of_seven_hours_is_called_one(tmp_path):
    with AudioReader(with_holes(tmp_path / "a", [0, 7 * HOUR])) as reader:
        assert sum(map(len, reader.pieces())) / RATE == pytest.approx(4, abs=0.01)
    (warning,) = reader.warnings
    assert "jump by 7.0 h at 2.0" in warning


@pytest.mark.parametrize("name", ["list.wav", "list.mp4", "list.m3u8", "list"])
@pytest.mark.parametrize(
    "text",
    [
        "ffconcat version 1.0\nfile other.wav\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXT-X-MEDIA-SEQUENCE:0\n#EXTINF:1,\nother.wav\n"
        "#EXT-X-ENDLIST\n",
    ],
    ids=["ffconcat", "hls"],
)
def test_a_playlist_is_refused(tmp_path, name, text):
    save(tmp_path / "other.wav")
    (tmp_path / name).write_text(text)
    with refused("playlist"):
        AudioReader(tmp_path / name)


def test_an_edit_list_that_repeats_for_hours_is_refused_at_once(tmp_path):
    (tmp_path / "a.m4a").write_bytes(edited(encode("mp4", "aac", sound(2)), [(0, 2)] * HOUR))
    with refused("too_many_repeats"):
        AudioReader(tmp_path / "a.m4a")


def test_a_tag_of_a_million_values_is_read():
    assert id3.texts("TPE1", b"\0" + b"a\0" * 10**6) == ("", ["a"] * 10**6)


def test_score_refuses_what_it_cannot_hold_by_its_true_length(tmp_path, monkeypatch):
    monkeypatch.setattr(audio, "MOST_SAMPLES_HELD", 30 * RATE)
    with AudioReader(with_holes(tmp_path / "jump.mka", [7 * HOUR])) as reader:
        audio.check_size(reader)
    result = run("score", with_holes(tmp_path / "pause.mka", [40]))
    assert (result.exit_code, result.codes) == (1, ["too_long"])
    assert "pause.mka: " in result.stderr and " 30 s" in result.stderr
