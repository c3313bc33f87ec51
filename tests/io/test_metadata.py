"""Output drops back into the timeline that its input came from."""

import struct
from pathlib import Path

import mutagen
import numpy as np
import pytest
import soundfile
from mutagen import id3
from mutagen.flac import FLAC, Picture
from support.audio_files import (
    chunk,
    chunks_in,
    fmt_chunk,
    form,
    load,
    noise,
    pass_through,
    pcm,
    riff,
    run,
    save,
    tones,
)

import ddsp_dereverb

SPEAKERS = bytes.fromhex("0100000000001000800000aa00389b71")
B_FORMAT = bytes.fromhex("010000002107d3118644c8c1ca000000")


def extensible(path, mask, guid):
    fmt = fmt_chunk(4, tag=0xFFFE, extension=struct.pack("<HHI", 22, 16, mask) + guid)
    path.write_bytes(riff(fmt, chunk(b"data", pcm(noise(channels=4)))))
    return path


@pytest.mark.parametrize(
    ("name", "container", "subtype", "rate", "channels", "endian"),
    [
        ("a.WAV", "WAV", "PCM_U8", 8000, 1, None),
        ("a.wav", "WAV", "PCM_24", 192000, 1, None),
        ("a.wav", "WAV", "PCM_16", 8000, 2, "BIG"),
        ("a.wav", "WAV", "ULAW", 8000, 1, None),
        ("a.wav", "WAVEX", "DOUBLE", 8000, 64, None),
        ("a.wav", "RF64", "PCM_32", 44100, 3, None),
        ("a.flac", "FLAC", "PCM_16", 11025, 8, None),
        ("a.aif", "AIFF", "PCM_S8", 22050, 1, None),
        ("a.aiff", "AIFF", "PCM_24", 22050, 1, None),
        ("a.aifc", "AIFF", "FLOAT", 48000, 2, None),
    ],
)
def test_form_is_kept(tmp_path, name, container, subtype, rate, channels, endian):
    samples = noise(0.2, channels, rate)
    source = save(
        tmp_path / name,
        samples[: len(samples) - 1 | 1],
        rate,
        subtype,
        format=container,
        endian=endian,
    )
    (output,) = pass_through(source).outputs
    assert (output.name, form(output)) == (name, form(source))
    np.testing.assert_allclose(load(output), load(source), atol=1e-7)


@pytest.mark.parametrize(
    ("name", "subtype", "options", "expected"),
    [
        ("a.mp3", None, {}, ("a.wav", "WAV", "PCM_24")),
        ("a.ogg", None, {}, ("a.wav", "WAV", "PCM_24")),
        ("a.wav", "IMA_ADPCM", {}, ("a.wav", "WAV", "PCM_16")),
        ("a.mp3", None, {"format": "mp3"}, ("a.mp3", "MP3", "MPEG_LAYER_III")),
        ("a.wav", "FLOAT", {"format": "FLAC"}, ("a.flac", "FLAC", "PCM_24")),
        ("a.wav", "PCM_U8", {"format": "flac"}, ("a.flac", "FLAC", "PCM_S8")),
        ("a.flac", None, {"format": "rf64", "subtype": "float"}, ("a.wav", "RF64", "FLOAT")),
        ("a.wav", "PCM_24", {"subtype": "pcm_16"}, ("a.wav", "WAV", "PCM_16")),
    ],
)
def test_lossy_becomes_lossless_and_options_override(tmp_path, name, subtype, options, expected):
    source = save(tmp_path / name, subtype=subtype)
    (output,) = pass_through(source, **options).outputs
    assert (output.name, *form(output)[:2]) == expected
    assert form(output)[2:] == form(source)[2:]


def test_broadcast_chunks_keep_content_and_place(tmp_path):
    kept = {b"bext": bytes(range(201)) * 3, b"iXML": b"<BWFXML/>", b"cue ": bytes(28)}
    bext, ixml, cue = (chunk(*item) for item in kept.items())
    source = tmp_path / "a.wav"
    source.write_bytes(
        riff(bext, fmt_chunk(), chunk(b"MD5 ", bytes(16)), ixml, chunk(b"data", pcm(noise())), cue)
    )
    result = pass_through(source, subtype="float")
    found = chunks_in(result.outputs[0])
    assert {name: found[name] for name in kept} == kept
    assert list(found) == [b"fmt ", b"fact", b"bext", b"iXML", b"data", b"cue ", b"JUNK"]
    assert result.warnings == []
    assert "bext chunk, iXML chunk" in pass_through(source, format="flac").warnings[0]


@pytest.mark.parametrize(
    ("name", "mask", "guid"),
    [("a.wav", 0x107, SPEAKERS), ("a.wav", 0, SPEAKERS), ("a.amb", 0, B_FORMAT)],
)
def test_channel_layout_is_kept(tmp_path, name, mask, guid):
    source = extensible(tmp_path / name, mask, guid)
    assert chunks_in(pass_through(source).outputs[0])[b"fmt "] == chunks_in(source)[b"fmt "]


def test_channel_layout_survives_flac(tmp_path):
    source = extensible(tmp_path / "a.wav", 0x107, SPEAKERS)
    (back,) = pass_through(pass_through(source, format="flac").outputs[0], format="wav").outputs
    assert chunks_in(back)[b"fmt "] == chunks_in(source)[b"fmt "]


def test_ogg_surround_order_is_translated_both_ways(tmp_path):
    source = save(tmp_path / "a.ogg", tones(6), 48000)
    left, centre, right, back_left, back_right, lfe = load(source).T
    (wav,) = pass_through(source).outputs
    np.testing.assert_allclose(
        load(wav).T, [left, right, centre, lfe, back_left, back_right], atol=1e-6
    )
    assert np.std(load(pass_through(wav, format="ogg").outputs[0]) - load(source)) < 0.02


def test_tags_and_cover_survive_a_tour_of_all_containers(tmp_path):
    path, cover = save(tmp_path / "a.flac"), Picture()
    cover.data, cover.mime = b"picture", "image/png"
    text = {"title": ["録音"], "artist": ["One", "Two"], "comment": ["windy"], "scene": ["4b"]}
    tagged = FLAC(path)
    tagged.update(text)
    tagged.add_picture(cover)
    tagged.add_picture(cover)
    tagged.save()
    for step, suffix in enumerate(["flac", "ogg", "mp3", "wav", "aiff", "aiff", "opus", "flac"]):
        (path,) = run(path, tmp_path / f"{step}.{suffix}")[0].outputs
    assert dict(FLAC(path)) == text
    assert [picture.data for picture in FLAC(path).pictures] == [b"picture"] * 2
    assert soundfile.SoundFile(tmp_path / "3.wav").title == "録音"


def test_id3_frames_without_an_equivalent_reach_the_wav(tmp_path):
    source, frames = save(tmp_path / "a.mp3"), id3.ID3()
    frames.add(id3.USLT(text="la la"))
    frames.save(source)
    assert mutagen.File(pass_through(source).outputs[0]).tags.getall("USLT")[0].text == "la la"


def test_damaged_tag_costs_only_a_warning(tmp_path):
    source = tmp_path / "a.wav"
    source.write_bytes(riff(fmt_chunk(), chunk(b"data", pcm(noise())), chunk(b"id3 ", b"junk")))
    result = pass_through(source)
    assert result.warnings[0].code == "tags_lost"
    assert chunks_in(result.outputs[0])[b"id3 "] == b"junk"


@pytest.mark.parametrize("version", [3, 4])
def test_id3_is_translated_and_what_has_no_place_is_named(tmp_path, version):
    source, frames = save(tmp_path / "a.mp3"), id3.ID3()
    frames.add(id3.TIT2(encoding=id3.Encoding.UTF16, text="Ā録音" * 40))
    frames.add(id3.TXXX(encoding=id3.Encoding.LATIN1, desc="Scene", text="4é"))
    frames.add(id3.APIC(id3.Encoding.UTF16, "image/png", 4, "back", bytes(range(256)) * 300))
    frames.add(id3.POPM(email="a", rating=3))
    frames.save(source, v2_version=version)
    result = pass_through(source, format="flac")
    tagged = FLAC(result.outputs[0])
    assert dict(tagged) == {"title": ["Ā録音" * 40], "scene": ["4é"]}
    assert [(p.type, p.desc, len(p.data)) for p in tagged.pictures] == [(4, "back", 76800)]
    assert [(each.code, "POPM" in each) for each in result.warnings] == [("not_carried", True)]
    (ogg,) = pass_through(source, format="ogg").outputs
    assert len(mutagen.File(ogg)["metadata_block_picture"][0]) > 76800
    assert form(ogg)[-1] == form(source)[-1]


def test_an_empty_comment_makes_no_decoder_complain(tmp_path, capfd):
    source, frame = save(tmp_path / "a.mp3"), b"COMM\0\0\0\5\0\0\0eng\0"
    whole = load(source)
    source.write_bytes(b"ID3\3\0\0" + len(frame).to_bytes(4) + frame + source.read_bytes())
    np.testing.assert_allclose(load(pass_through(source).outputs[0]), whole, atol=1e-6)
    assert capfd.readouterr().err == ""


def test_old_id3_versions_are_read(tmp_path):
    source, frame = save(tmp_path / "a.mp3"), b"TT2\0\0\4\0Old"
    first = b"TAG" + b"Cut".ljust(30, b"\0") + b"Singer".ljust(94, b"\0") + b"\xff"
    source.write_bytes(b"ID3\2\0\0\0\0\0\x0a" + frame + source.read_bytes() + first)
    tags = mutagen.File(pass_through(source).outputs[0])
    assert (tags["TIT2"].text, tags["TPE1"].text) == (["Old"], ["Singer"])


def test_the_product_does_not_use_the_gpl_library_that_checks_it():
    sources = Path(ddsp_dereverb.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if "mutagen" in path.read_text("utf-8")] == []


def test_playback_gains_leave_vorbis_comments(tmp_path):
    tagged = FLAC(source := save(tmp_path / "a.flac"))
    stale = ("REPLAYGAIN_ALBUM_PEAK", "replaygain_track_gain", "R128_TRACK_GAIN", "iTunNORM")
    tagged.update(dict.fromkeys(stale, "1") | {"title": "Replay gain"})
    tagged.save()
    assert dict(FLAC(pass_through(source).outputs[0])) == {"title": ["Replay gain"]}


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize(
    ("name", "suffix"), [("a.mp3", "mp3"), ("a.mp3", "wav"), ("a.wav", "wav"), ("a.aiff", "aiff")]
)
def test_playback_gains_leave_an_id3_tag_and_all_else_stays(tmp_path, version, name, suffix):
    tagged = mutagen.File(source := save(tmp_path / name))
    tagged.add_tags()
    for frame in (
        id3.TXXX(encoding=id3.Encoding.UTF16, desc="replaygain_track_gain", text="+9.00 dB"),
        id3.COMM(desc="iTunSMPB", lang="eng", text="0 840 1CA"),
        id3.RVA2(desc="track", channel=1, gain=9, peak=0.5),
        id3.TXXX(desc="Scene", text="4" * 300),
        id3.POPM(email="a", rating=3),
    ):
        tagged.tags.add(frame)
    tagged.save(v2_version=version)
    kept = mutagen.File(pass_through(source, format=suffix).outputs[0]).tags
    assert (sorted(kept), kept["TXXX:Scene"].text) == (["POPM:a", "TXXX:Scene"], ["4" * 300])


def test_broadcast_loudness_is_marked_as_not_measured(tmp_path):
    head, levels = b"a" * 346 + b"\2\0" + b"u" * 64, struct.pack("<5h", -2300, 500, -100, 0, 0)
    ixml = b"<BWFXML><LOUDNESS>%s</LOUDNESS><SCENE>4</SCENE></BWFXML>"
    stated = chunk(b"iXML", ixml % b"<LOUDNESS_VALUE>-23</LOUDNESS_VALUE>")
    stated += chunk(b"bext", head + levels + bytes(180))
    (tmp_path / "a.wav").write_bytes(riff(fmt_chunk(), stated, chunk(b"data", pcm(noise()))))
    found = chunks_in(pass_through(tmp_path / "a.wav").outputs[0])
    assert found[b"bext"] == head + struct.pack("<5h", *[0x7FFF] * 5) + bytes(180)
    assert found[b"iXML"] == ixml % b""


@pytest.mark.parametrize(
    ("stored", "names"),
    [
        (b"(101)", ["Speech"]),
        (b"186", ["Podcast"]),
        (b"(0)Blues", ["Blues"]),
        (b"(17)(RX)Live", ["Rock", "Remix", "Live"]),
        (b"((odd)", ["(odd)"]),
        (b"1984", ["1984"]),
    ],
)
def test_a_numbered_genre_gets_its_name(tmp_path, stored, names):
    source, frame = save(tmp_path / "a.mp3"), b"TCON"
    frame += (len(stored) + 1).to_bytes(4) + bytes(3) + stored
    source.write_bytes(b"ID3\3\0\0" + len(frame).to_bytes(4) + frame + source.read_bytes())
    assert FLAC(pass_through(source, format="flac").outputs[0])["genre"] == names


def test_the_genre_of_id3_version_1_gets_its_name(tmp_path):
    source = save(tmp_path / "a.mp3")
    source.write_bytes(source.read_bytes() + b"TAG" + bytes(124) + bytes([183]))
    assert FLAC(pass_through(source, format="flac").outputs[0])["genre"] == [id3.TCON.GENRES[183]]
