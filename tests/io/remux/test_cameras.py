"""What a camera states about its picture, its channels and its time is kept, or named as lost."""

from fractions import Fraction

import av
import numpy as np
import pytest
from support.audio_files import StandInDereverb, run
from support.media import (
    encode,
    layout_of,
    microphones,
    packets_of,
    pictures_of,
    renamed,
    sound,
)

from ddsp_dereverb.io import read_audio
from ddsp_dereverb.io.containers.mp4 import descriptions, read_index, replace_index, sample_kind

SOUND, WIDE = sound(0.6), Fraction(4, 3)


@pytest.fixture
def copy(tmp_path):
    """The output of a file with this content, and the warnings about it."""

    def write_and_run(content, name):
        (tmp_path / "source").write_bytes(content)
        model = StandInDereverb(lambda audio, _: audio)
        (result,) = run(tmp_path / "source", tmp_path / name, model)
        assert result.error is None
        return tmp_path / name, result.warnings

    return write_and_run


def unlabelled(channels):
    layout = f"{channels} channels"
    return encode("mov", "pcm_s16be", microphones(channels), layout=layout, picture="mpeg4")


def described_tracks(path):
    with path.open("rb") as file:
        return {sample_kind(each): descriptions(each) for each in read_index(file).all(b"trak")}


@pytest.mark.parametrize("channels", [2, 3, 6, 9])
@pytest.mark.parametrize("name", ["b.mp4", "b.mov", "b.mkv"])
def test_unlabelled_pcm_stays_exact_and_unlabelled(copy, channels, name):
    output, said = copy(unlabelled(channels), name)
    np.testing.assert_allclose(read_audio(output)[0].T, microphones(channels), atol=2**-15)
    assert layout_of(output) in ("stereo", f"{channels} channels") and not said


@pytest.mark.parametrize("channels", [3, 6, 7, 8])
@pytest.mark.parametrize(("name", "picture"), [("b.3gp", "mpeg4"), ("b.webm", "libvpx")])
def test_no_microphone_is_coded_as_a_subwoofer(copy, channels, name, picture):
    array, layout = microphones(channels), f"{channels} channels"
    output, _ = copy(encode("matroska", "pcm_s16le", array, layout=layout, picture=picture), name)
    assert (read_audio(output)[0].numpy().T[: len(array)] - array).std(0).max() < 0.03


@pytest.mark.parametrize("layout", ["5.0", "5.1", "5.1(side)", "6.1", "7.1"])
def test_surround_in_opus_keeps_its_order_and_treble(copy, layout):
    array = microphones(av.AudioLayout(layout).nb_channels)
    output, said = copy(
        encode("matroska", "flac", array, layout=layout, picture="libvpx"), "b.webm"
    )
    assert (read_audio(output)[0].numpy().T[: len(array)] - array).std(0).max() < 0.03
    assert ["channel layout" in each for each in said] == [True] * (layout == "6.1")


def test_a_subwoofer_that_cannot_be_avoided_is_named(copy):
    array, layout = microphones(6), "6 channels"
    _, said = copy(encode("mov", "pcm_s16le", array, layout=layout, picture="mpeg2video"), "b.mpg")
    assert [each.code for each in said] == ["bass_only", "mislabelled"] and "channel 4" in said[0]


def test_ambisonic_opus_stays_so(copy):
    extras = {"layout": "ambisonic 1", "sound_options": {"mapping_family": "2"}}
    output, said = copy(
        encode("mp4", "libopus", microphones(4), picture="mpeg4", **extras), "b.mkv"
    )
    assert (layout_of(output), said) == ("ambisonic 1", [])


def test_a_360_degree_cameras_sound_stays_ambisonic(tmp_path, copy):
    box = b"\0\0\0\x24SA3D" + bytes(2) + (1).to_bytes(4) + bytes(2)
    box += b"".join(number.to_bytes(4) for number in (4, 0, 1, 2, 3))
    source = tmp_path / "a.mp4"
    source.write_bytes(encode("mp4", "aac", microphones(4), layout="4.0", picture="mpeg4"))
    with source.open("r+b") as file:
        own = descriptions((index := read_index(file)).all(b"trak")[1])
        own.body = own.body[:8] + (len(own.body + box) - 8).to_bytes(4) + own.body[12:] + box
        replace_index(file, index)
    output, said = copy(source.read_bytes(), "b.mp4")
    assert described_tracks(output)["mp4a"].body.endswith(box) and not said
    assert layout_of(output) == layout_of(source)


@pytest.mark.parametrize("name", ["b.avi", "b.mpg", "b.ts"])
@pytest.mark.parametrize("picture", ["libx264", "mpeg4"])
def test_a_picture_plays_in_containers_without_a_header(tmp_path, copy, name, picture):
    output, _ = copy(encode("mp4", "aac", SOUND, picture=picture), name)
    before, after = (
        [pixels for _, pixels in pictures_of(p)] for p in (tmp_path / "source", output)
    )
    assert after == before


def test_a_picture_that_would_be_unreadable_is_refused_at_once(tmp_path):
    (tmp_path / "a.mkv").write_bytes(encode("matroska", "flac", SOUND, picture="ffv1"))
    (result,) = run(tmp_path / "a.mkv", tmp_path / "b.ts", model := StandInDereverb())
    assert (result.error.code, model.shapes) == ("cannot_hold", [])


def test_a_sound_track_that_would_be_unreadable_is_left_out(copy):
    output, said = copy(encode("mov", "pcm_s16le", SOUND, picture="mpeg4", other=SOUND), "b.ts")
    with av.open(str(output)) as written:
        assert [each.type for each in written.streams] == ["video", "audio"]
    assert said[-1].code == "not_carried"


@pytest.mark.parametrize("name", ["b.mov", "b.mkv"])
def test_an_anamorphic_picture_keeps_its_shape(tmp_path, copy, name):
    coding = {"sample_aspect_ratio": WIDE, "pix_fmt": "yuv422p10le"}
    output, said = copy(encode("mov", "alac", SOUND, picture="prores_ks", coding=coding), name)
    with av.open(str(output)) as written:
        picture = written.streams.video[0]
        assert picture.sample_aspect_ratio == WIDE and "title" not in picture.metadata
    assert pictures_of(output) == pictures_of(tmp_path / "source") and not said


@pytest.mark.parametrize(("name", "is_kept"), [("b.mov", True), ("b.mkv", True), ("b.ts", False)])
def test_rotation_is_kept_or_its_loss_is_said(copy, name, is_kept):
    output, said = copy(encode("mp4", "aac", SOUND, picture="mpeg4", rotation=90), name)
    with av.open(str(output)) as written:
        assert next(written.decode(video=0)).rotation == 90 * is_kept
    assert ["rotation" in each for each in said] == [True] * (not is_kept)


@pytest.mark.parametrize("kind", ["gpmd", "mebx", "rtmd"])
@pytest.mark.parametrize("name", ["b.mp4", "b.mov"])
def test_a_cameras_data_track_is_copied_whole(tmp_path, copy, kind, name):
    content = encode("mp4", "aac", SOUND, picture="mpeg4", data=bytes(32))
    output, said = copy(renamed(content, b"gpmd", kind.encode()), name)
    assert described_tracks(output)[kind] == described_tracks(tmp_path / "source")[kind]
    assert packets_of(output, data=0) == [bytes(32)] * 15 and not said


@pytest.mark.parametrize("name", ["b.mp4", "b.mov", "b.mkv", "b.wav"])
def test_time_code_in_an_rtmd_track_is_kept(copy, name):
    data = bytes(13) + bytes([10, 20, 30, 0, 12]) + bytes(14)
    content = renamed(encode("mp4", "aac", SOUND, picture="mpeg4", data=data), b"gpmd", b"rtmd")
    output, said = copy(content, name)
    with av.open(str(output)) as written:
        tags = written.metadata if name == "b.wav" else written.streams.video[0].metadata
    assert {key.lower(): value for key, value in tags.items()}["timecode"] == "10:20:30:12"
    assert [each.code for each in said] == ["not_carried"] * (name == "b.mkv")


def test_playback_gains_are_dropped(copy):
    tags = {"title": "Kept", "REPLAYGAIN_TRACK_GAIN": "+9.00 dB", "iTunSMPB": "0 840 1CA"}
    content = encode("matroska", "flac", SOUND, picture="mpeg4", tags=tags)
    for name in ("b.mkv", "b.flac"):
        output, said = copy(content, name)
        assert b"Kept" in (written := output.read_bytes()) and not said
        assert b"+9.00" not in written and b"840 1CA" not in written
