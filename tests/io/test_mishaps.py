"""Whatever a player plays comes out whole, and in time."""

import io
import re
import warnings

import av
import numpy as np
import pytest
import soundfile
from support.audio_files import form, pass_through, refused
from support.media import RATE, delay, encode, sound

from ddsp_dereverb.errors import FileError
from ddsp_dereverb.io import AudioInfo, audio_info, find_audio, read_audio
from ddsp_dereverb.io.containers.tracks import frame_of
from ddsp_dereverb.io.reader import AudioReader

SOUND = sound()
SHORT_PAGES = {"options": {"page_duration": "100000"}}
KINDS = {
    "mp3": ("mp3", "libmp3lame", {}),
    "aac": ("adts", "aac", {}),
    "ac3": ("ac3", "ac3", {}),
    "opus": ("ogg", "libopus", SHORT_PAGES),
    "flac": ("flac", "flac", {}),
    "wav": ("wav", "pcm_s16le", {}),
    "rf64": ("wav", "pcm_s16le", {"options": {"rf64": "always"}}),
    "aiff": ("aiff", "pcm_s16be", {}),
    "ts": ("mpegts", "mp2", {"picture": "mpeg2video"}),
    "mpg": ("mpeg", "mp2", {"picture": "mpeg2video"}),
    "mp4": ("mp4", "aac", {"picture": "mpeg4"}),
    "mkv": ("matroska", "aac", {"picture": "mpeg4"}),
    "flv": ("flv", "aac", {"picture": "flv"}),
    "webm": ("webm", "libopus", {}),
}


def made(kind, samples=SOUND, rate=RATE, layout="mono", **extras):
    if kind == "ogg":
        samples, file = samples[:: RATE // rate], io.BytesIO()
        channels = np.tile(samples[:, None], 2 if layout == "stereo" else 1)
        soundfile.write(file, channels, rate, format="OGG")
        return file.getvalue()
    muxer, codec, usual = KINDS[kind]
    return encode(muxer, codec, samples, rate=rate, layout=layout, **(usual | extras))


def piped(flac):
    """An encoder that cannot go back leaves the length at zero."""
    return flac[:22] + bytes(4) + flac[26:]


@pytest.fixture
def read(tmp_path):
    """The samples of a file with this content and a misleading name, and its warnings by code."""

    def read(content, **options):
        (tmp_path / "a.wav").write_bytes(content)
        with warnings.catch_warnings(record=True, action="always") as said:
            audio, rate = read_audio(tmp_path / "a.wav", **options)
        assert (rate, audio_info(tmp_path / "a.wav", **options).frames) == (RATE, audio.shape[1])
        return audio.numpy(), {each.message.code: each.message.cause for each in said}

    return read


@pytest.mark.parametrize("kind", ["mp3", "ogg", "opus", "flac", "wav", "rf64", "aiff"])
def test_joined_files_are_whole_to_the_sample(read, kind, capfd):
    (audio,), said = read(made(kind, SOUND[:RATE]) + made(kind, SOUND[RATE:]))
    assert (len(audio), delay(audio, SOUND, 0.5), delay(audio, SOUND, 2.5)) == (3 * RATE, 0, 0)
    assert "2" in said["joined"]
    assert capfd.readouterr().err == ""


def test_what_is_joined_on_to_an_mp4_is_said_to_be_unread(read):
    (audio,), said = read(2 * made("mp4"))
    assert len(audio) == len(SOUND) and list(said) == ["joined_unread"]


def test_a_joined_mp3_is_described_as_a_plain_one_is(tmp_path):
    (tmp_path / "a").write_bytes(2 * made("mp3", SOUND[:RATE]))
    assert audio_info(tmp_path / "a") == AudioInfo(RATE, 1, 2 * RATE, "MP3", "MPEG_LAYER_III")


def test_mp3_goes_on_past_the_length_in_its_header(read):
    bare = {"write_xing": "0", "id3v2_version": "0"}
    (audio,), _ = read(made("mp3", SOUND[:RATE]) + made("mp3", SOUND[RATE:], options=bare))
    assert 0 <= delay(audio, SOUND, 2.6) < 0.03


@pytest.mark.parametrize("kind", ["mp3", "aac", "ac3", "ogg", "flac", "ts"])
def test_a_change_of_form_loses_no_channel_and_no_treble(read, kind):
    rate = 24000 if kind == "ogg" else 32000
    pair = np.stack([SOUND, sound(seed=1)], 1)[RATE:] if kind != "ogg" else SOUND[RATE:]
    audio, said = read(made(kind, SOUND[:RATE], rate) + made(kind, pair, layout="stereo"))
    assert abs(delay(audio[0], SOUND, 0.5)) < 0.04 and abs(delay(audio[0], SOUND, 2.5)) < 0.1
    assert audio[:, 4800:40000].std(1) == pytest.approx([SOUND.std()] * 2, rel=0.1)
    assert kind == "ogg" or abs(delay(audio[1], sound(seed=1), 2.5)) < 0.1
    assert "changes_form" in said


@pytest.mark.parametrize("service", ["1", "7"])
def test_a_capture_that_goes_on_under_other_stream_numbers_is_whole(read, service):
    numbers = {"mpegts_start_pid": "500", "mpegts_service_id": service}
    later = made("ts", SOUND[RATE:], options=numbers)
    (audio,), _ = read(made("ts", SOUND[:RATE]) + later)
    assert abs(delay(audio, SOUND, 2.5)) < 0.05


@pytest.mark.parametrize(
    ("muxer", "codec"),
    [
        ("webm", "libopus"),
        ("wav", "libmp3lame"),
        ("wav", "ac3"),
        ("caf", "alac"),
        ("caf", "adpcm_ima_qt"),
        ("ogg", "flac"),
        ("asf", "wmav2"),
    ],
)
def test_content_counts_and_not_the_suffix(read, muxer, codec):
    (audio,), said = read(encode(muxer, codec, SOUND))
    assert abs(delay(audio, SOUND, 2.5)) < 0.05 and not said


@pytest.mark.parametrize("kind", ["mp3", "aac"])
def test_a_stream_joined_in_mid_frame_is_read(read, kind):
    (audio,), _ = read(made(kind)[1001:])
    assert -0.15 < delay(audio, SOUND, 2.5) < 0


@pytest.mark.parametrize("kind", ["mp3", "aac", "ogg", "opus", "flac", "webm", "mkv"])
def test_a_dead_recorder_leaves_all_that_is_there(read, kind):
    content = made(kind, options={}) if kind == "opus" else made(kind)
    (audio,), said = read(content[: len(content) * 9 // 10])
    assert 2.5 < len(audio) / RATE < 2.8 and abs(delay(audio, SOUND, 2.2)) < 0.025
    assert f"{len(audio) / RATE:.2f}" in said["cut_short"]


@pytest.mark.parametrize(
    ("muxer", "codec"),
    [
        ("w64", "pcm_s16le"),
        ("au", "pcm_s16be"),
        ("wav", "adpcm_yamaha"),
        ("caf", "pcm_s16be"),
        ("avi", "pcm_s16le"),
    ],
)
def test_rarer_files_that_are_cut_short_are_said_to_be(read, muxer, codec):
    content = encode(muxer, codec, SOUND)
    assert not read(content)[1]
    assert {"wrong_header", "cut_short"} & read(content[: len(content) * 9 // 10])[1].keys()


def test_a_stale_size_does_not_end_a_wav_that_only_ffmpeg_reads(read):
    content = bytearray(encode("wav", "adpcm_yamaha", SOUND))
    at = content.index(b"data") + 4
    content[at : at + 4] = (2048).to_bytes(4, "little")
    (audio,), said = read(content)
    assert delay(audio, SOUND, 2.5) == 0 and "cut_short" in said


def test_the_blocks_of_a_voc_file_leave_no_clicks(read):
    (audio,), _ = read(encode("voc", "pcm_s16le", SOUND))
    np.testing.assert_allclose(audio, SOUND, atol=1e-4)


def test_float_wavpack_stays_float(tmp_path):
    with av.open(str(tmp_path / "a.wv"), "w") as output:
        track = output.add_stream("wavpack", RATE, layout="mono", format="fltp")
        output.mux(track.encode(frame_of(SOUND[:, None], "mono", RATE)) + track.encode())
    assert audio_info(tmp_path / "a.wv").subtype == "FLOAT"


def test_a_piped_flac_that_is_cut_short_is_said_to_be(read):
    content = piped(made("flac"))
    assert not read(content)[1]
    (audio,), said = read(content[: len(content) * 9 // 10])
    assert 2.5 < len(audio) / RATE < 2.8 and "cut_short" in said


def test_flac_goes_on_past_a_stale_header_and_stays_flac(tmp_path):
    content = bytearray(made("flac"))
    content[22:26] = RATE.to_bytes(4)
    (tmp_path / "a.flac").write_bytes(content)
    (output,) = pass_through(tmp_path / "a.flac").outputs
    assert form(output) == ("FLAC", "PCM_16", RATE, 1, 3 * RATE)


@pytest.mark.parametrize(
    ("kind", "harm"),
    [(kind, "overwritten") for kind in ("mp3", "aac", "ac3", "ogg", "opus", "flac", "ts", "mp4")]
    + [(kind, "dropped") for kind in ("mp3", "ogg", "opus", "flac", "ts")],
)
def test_lost_packets_keep_the_timeline_and_are_located(read, kind, harm):
    content = made(kind)
    start, size = len(content) * 45 // 100, len(content) // 40
    junk = np.random.default_rng(0).bytes(size * (harm == "overwritten"))
    (whole,), _ = read(content)
    (audio,), said = read(content[:start] + junk + content[start + size :])
    assert delay(audio, whole, 0.2) == 0 and abs(delay(audio, whole, 2.6)) < 0.025
    first, last = map(float, re.findall(r"\d\.\d\d", said["holes"])[:2])
    assert 0.5 < first < 1.5 and 1.25 < last < 2.3


@pytest.mark.parametrize("kind", ["ogg", "opus"])
@pytest.mark.parametrize("page", [2, 4, -2])
def test_a_damaged_ogg_page_is_said_and_moves_no_other(read, kind, page):
    content = bytearray(made(kind, options={"page_duration": "200000"}))
    content[[found.start() for found in re.finditer(b"OggS", content)][page] + 200] ^= 0xFF
    (audio,), said = read(content)
    assert delay(audio, SOUND, 1.8) == 0 and {"holes", "cut_short"} & said.keys()
    assert len(audio) == len(SOUND) or (kind, page) == ("opus", -2)


@pytest.mark.parametrize("kind", ["ogg", "opus"])
def test_an_ogg_broadcast_that_was_joined_late_starts_there(read, kind):
    content = made(kind)
    pages = [found.start() for found in re.finditer(b"OggS", content)]
    (audio,), said = read(content[: pages[2]] + content[pages[4] :])
    assert delay(audio, SOUND, 2.5) < -0.1 and not said


def test_a_damaged_flac_frame_is_silence_and_no_burst(read):
    content = bytearray(made("flac"))
    content[len(content) // 2] ^= 0x10
    (audio,), said = read(content)
    assert np.abs(audio - SOUND)[audio != 0].max() < 1e-4 and "holes" in said


@pytest.mark.parametrize("kind", ["mp4", "mkv", "ts", "mpg", "flv"])
def test_time_zero_is_the_pictures(read, kind):
    (audio,), said = read(made(kind, late=0.5))
    assert delay(audio, SOUND, 1) == pytest.approx(0.5, abs=0.002)
    assert not audio[: 4 * RATE // 10].any() and "0.00" in said["holes"]


@pytest.mark.parametrize("kind", ["mp4", "mkv", "ts", "flv", "webm", "opus"])
def test_holes_become_silence(read, kind):
    (audio,), said = read(made(kind, hole=(1, 2)))
    assert abs(delay(audio, SOUND, 0.3)) < 0.002 and abs(delay(audio, SOUND, 2.5)) < 0.002
    assert not audio[12 * RATE // 10 : 18 * RATE // 10].any() and "holes" in said


def test_the_default_track_is_taken_and_another_can_be_chosen(read):
    content = made("mkv", other=0 * SOUND)
    audio, said = read(content)
    assert audio.std() > 0.05 and "several_tracks" in said
    audio, said = read(content, track=1)
    assert not audio.any() and not said
    for each in (content, made("wav")):
        with refused("no_such_track"):
            read(each, track=3)


@pytest.mark.parametrize("kind", ["flac", "ogg", "mp3", "joined", "mp4"])
def test_a_stretch_is_that_of_the_whole(tmp_path, kind):
    path = tmp_path / "a"
    path.write_bytes(2 * made("mp3", SOUND[: 2 * RATE]) if kind == "joined" else made(kind))
    with AudioReader(path) as reader:
        stretch = reader.stretch(100_000, 30_000)
    with AudioReader(path) as reader:
        whole = np.concatenate(list(reader.pieces()))
    np.testing.assert_allclose(stretch, whole[100_000:130_000], atol=1e-4)


@pytest.mark.parametrize("kind", ["mp3", "aac", "ogg", "opus", "flac", "ts", "mp4", "webm"])
def test_random_damage_gives_sound_or_one_line(tmp_path, kind):
    random, content = np.random.default_rng(0), made(kind, SOUND[: RATE // 2])
    for _ in range(15):
        harmed = np.frombuffer(content, np.uint8).copy()
        places = (len(harmed) * random.random(6) ** 3).astype(int)
        harmed[places] = random.integers(0, 256, 6)
        (tmp_path / "a").write_bytes(harmed[: random.integers(1, 2 * len(harmed))].tobytes())
        try:
            with warnings.catch_warnings(action="ignore"):
                assert read_audio(tmp_path / "a", max_seconds=60)[0].isfinite().all()
        except FileError as error:
            assert error.remedy


def test_folders_take_what_players_play_and_report_the_rest(tmp_path):
    taken = [tmp_path / f"a.{suffix}" for suffix in ("AMR", "flv", "mpg", "ts", "wmv")]
    for path in (*taken, tmp_path / "notes.txt"):
        path.touch()
    (tmp_path / "link").symlink_to(tmp_path)
    others = []
    assert find_audio([tmp_path], others.extend) == taken
    assert [path.name for path in others] == ["link", "notes.txt"]
