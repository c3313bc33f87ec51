"""Videos come back with the new sound in place, and all else as it was."""

import av
import numpy as np
import pytest
from support.audio_files import StandInDereverb, StandInSeparator, load, run, save, tree
from support.media import chapters_of, delay, encode, packets_of, sound

from ddsp_dereverb.batches import BatchOptions, separate_files
from ddsp_dereverb.io import read_audio

pytestmark = pytest.mark.filterwarnings("ignore::ddsp_dereverb.io.AudioWarning")
SOUND, CHAPTERS = sound(1.5), {0: "Tórshavn", 0.8: "Two"}


def inverting():
    return StandInDereverb(lambda audio, _: -audio)


def film(path, muxer="mp4", codec="aac", samples=SOUND, picture="mpeg4", **extras):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(encode(muxer, codec, samples, picture=picture, **extras))
    return path


@pytest.mark.parametrize(
    ("name", "muxer", "codec", "picture"),
    [
        ("a.mp4", "mp4", "aac", "mpeg4"),
        ("a.MOV", "mov", "pcm_s16le", "mpeg4"),
        ("a.mkv", "matroska", "libopus", "mpeg4"),
        ("a.ts", "mpegts", "ac3", "mpeg2video"),
        ("a.mpg", "mpeg", "mp2", "mpeg2video"),
        ("a.flv", "flv", "aac", "flv"),
        ("a.wmv", "asf", "wmav2", "wmv2"),
        ("a.avi", "avi", "pcm_s16le", "mpeg4"),
    ],
)
def test_picture_is_copied_and_the_new_sound_is_in_time(tmp_path, name, muxer, codec, picture):
    source = film(tmp_path / name, muxer, codec, picture=picture, late=0.3)
    (result,) = run(source, tmp_path / "out", inverting(), keep_video=True)
    assert result.outputs == [tmp_path / "out" / name]
    assert packets_of(result.outputs[0], video=0) == packets_of(source, video=0)
    before, after = (read_audio(path)[0][0].numpy() for path in (source, *result.outputs))
    assert abs(delay(-after, before, 0.8)) < 0.0015
    (again,) = run(source, tmp_path / "out", inverting(), keep_video=True, resume=True)
    assert again.status == "skipped"


@pytest.mark.parametrize("name", ["b.mp4", "b.mkv", "b.mov"])
def test_other_tracks_chapters_and_tags_are_copied(tmp_path, name):
    extras = {"other": sound(1.5, seed=1), "chapters": CHAPTERS, "tags": {"title": "録音"}}
    source = film(tmp_path / "a.mp4", **extras)
    (result,) = run(source, tmp_path / name, inverting())
    assert packets_of(tmp_path / name, audio=0) == packets_of(source, audio=0)
    assert delay(-read_audio(tmp_path / name)[0][0].numpy(), SOUND, 0.5) == 0
    assert chapters_of(tmp_path / name) == CHAPTERS and len(result.warnings) == 1
    with av.open(str(tmp_path / name)) as written:
        assert written.metadata["title"] == "録音"
    run(source, tmp_path / name, inverting(), track=1, overwrite=True)
    assert packets_of(tmp_path / name, audio=1) == packets_of(source, audio=1)


@pytest.mark.parametrize("suffix", ["m4a", "wav", "flac", "mp3", "opus"])
def test_chapters_of_an_m4a_are_kept(tmp_path, suffix):
    run(film(tmp_path / "a.m4a", picture=None, chapters=CHAPTERS), tmp_path / f"b.{suffix}")
    assert chapters_of(tmp_path / f"b.{suffix}") == CHAPTERS
    run(tmp_path / f"b.{suffix}", tmp_path / "c.ogg")
    assert chapters_of(tmp_path / "c.ogg") == CHAPTERS


@pytest.mark.parametrize("codec", ["pcm_s24le", "alac"])
def test_lossless_sound_stays_so(tmp_path, codec):
    samples = np.stack([SOUND, sound(1.5, seed=1)], 1)
    source = film(tmp_path / "a.mov", "mov", codec, samples, layout="stereo")
    run(source, tmp_path / "b.mov", inverting(), channels=[1])
    before, after = read_audio(source)[0], read_audio(tmp_path / "b.mov")[0]
    assert after[1].equal(before[1]) and (after[0] + before[0]).abs().max() < 1e-6


def test_a_folder_gives_videos_only_when_asked(tmp_path):
    film(tmp_path / "in/a.mp4")
    save(tmp_path / "in/b.flac")
    run(tmp_path / "in", tmp_path / "sound")
    run(tmp_path / "in", tmp_path / "video", keep_video=True)
    assert tree(tmp_path / "sound") == ["a.wav", "b.flac"] and load(tmp_path / "sound/a.wav").any()
    assert tree(tmp_path / "video") == ["a.mp4", "b.flac"]


@pytest.mark.parametrize(("name", "muxer"), [("a.mp4", "mp4"), ("a.mkv", "matroska")])
def test_videos_beside_their_input_are_not_taken_for_input(tmp_path, name, muxer):
    film(tmp_path / name, muxer)
    for _ in range(2):
        options = BatchOptions(keep_video=True, resume=True)
        separate_files(tmp_path, tmp_path, StandInSeparator(), options, background_db=-20)
    assert len(tree(tmp_path)) == 2


def test_what_a_container_cannot_hold_is_said(tmp_path):
    source, model = film(tmp_path / "a.mp4", chapters=CHAPTERS), inverting()
    assert run(source, tmp_path / "b.webm", model)[0].error.code == "cannot_hold"
    assert run(save(tmp_path / "a.wav"), tmp_path / "b.mp4")[0].error.code == "nothing_to_copy"
    assert model.shapes == []
    for name, lost in (("b.ts", "chapters"), ("b.m4a", "picture")):
        said = run(source, tmp_path / name)[0].warnings[0]
        assert said.code == "not_carried" and lost in said.cause


def joined(path, parts, is_kept=lambda _: True):
    """The streams of several files, side by side."""
    with av.open(str(path), "w") as output:
        inputs = [av.open(str(part)) for part in parts]
        copies = [[output.add_stream_from_template(x) for x in each.streams] for each in inputs]
        for each, streams in zip(inputs, copies, strict=True):
            with each:
                for packet in each.demux():
                    if packet.size and is_kept(packet):
                        packet.stream = streams[packet.stream_index]
                        output.mux(packet)
    return path


def test_an_mxf_keeps_the_pictures_after_its_sound_and_says_if_it_loses_sound(tmp_path):
    source = film(tmp_path / "a.mkv", "matroska", "flac", picture="mpeg2video", hole=(0.5, 2))
    run(source, tmp_path / "a.mxf")
    assert len(packets_of(tmp_path / "a.mxf", video=0)) == len(packets_of(source, video=0))
    source = joined(tmp_path / "b.mkv", [source], lambda x: x.stream.type == "audio" or x.pts < 100)
    assert [x.code for x in run(source, tmp_path / "b.mxf")[0].warnings] == ["not_carried"]


@pytest.mark.parametrize(("before", "after", "size"), [("mts", "ts", 188), ("ts", "mts", 192)])
def test_a_transport_streams_packets_suit_its_new_suffix(tmp_path, before, after, size):
    source = film(tmp_path / f"a.{before}", "mpegts", "ac3", picture="mpeg2video")
    run(source, output := tmp_path / f"b.{after}")
    assert set(output.read_bytes()[size - 188 :: size][:20]) == {0x47}


def test_text_subtitles_are_not_passed_off_as_a_dvds(tmp_path):
    (text := tmp_path / "a.srt").write_text("1\n00:00:00,100 --> 00:00:01,000\nHello\n")
    parts = [film(tmp_path / "a.mkv", "matroska", "flac", picture="mpeg2video"), text]
    source = joined(tmp_path / "b.mkv", parts)
    assert [x.code for x in run(source, tmp_path / "b.mpg")[0].warnings] == ["not_carried"]
    with av.open(str(tmp_path / "b.mpg")) as written:
        assert not written.streams.subtitles
