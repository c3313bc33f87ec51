"""No output tells where it was recorded unless that is asked for, and all else stays."""

import io
import struct
from fractions import Fraction
from xml.etree import ElementTree

import av
import mutagen
import pytest
from mutagen import id3
from mutagen.flac import FLAC, Picture
from PIL import Image
from support.audio_files import (
    chunk,
    chunks_in,
    fmt_chunk,
    noise,
    pass_through,
    pcm,
    riff,
    run,
    save,
)
from support.media import encode, pictures_of, renamed, sound

from ddsp_dereverb.io.location import CAMCORDER_NOTES, blank_chunk, blank_picture, blank_text, cut

SOUND, HERE, MARK = sound(0.4), "+12.3456+065.4321/", b"12.3456"
XMP = (
    b'<x xmlns:exif="e" xmlns:dm="d"><d exif:GPSLatitude="12.3456N" dm:scene="4">'
    b"<dm:shotLocation>Oslo</dm:shotLocation></d></x>"
)


def cleaned(source, name, **options):
    """The output's bytes, and whether the user was told."""
    (result,) = run(source, source.with_name(name), **options)
    assert result.error is None
    return result.outputs[0].read_bytes(), "location_left_out" in [w.code for w in result.warnings]


def photo(kind, place=True):
    exif, file = Image.Exif(), io.BytesIO()
    exif[0x010F] = "Maker"
    if place:
        exif[0x8825] = {1: "N", 2: (12.0, 20.0, 44.0), 18: MARK.decode()}
    Image.new("RGB", (16, 16), "teal").save(file, kind, exif=exif)
    return file.getvalue()


def with_stream(content, muxer, add):
    """The same file with the stream and the packet that `add` returns."""
    file = io.BytesIO()
    with av.open(io.BytesIO(content)) as source, av.open(file, "w", muxer) as output:
        copies = [output.add_stream_from_template(each, opaque=True) for each in source.streams]
        if extra := add(output):
            packet = av.Packet(extra[1])
            packet.stream, packet.time_base = extra[0], Fraction(1, 1000)
            packet.pts, packet.dts, packet.duration = 0, 0, 100
            output.mux(packet)
        for packet in source.demux():
            if packet.size:
                packet.stream = copies[packet.stream_index]
                output.mux(packet)
    return file.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        HERE,
        "geo:12.345,-65.432",
        "at 12.3456, -65.4321",
        "12°20'44\"N 65°25'55\"W",
        "$GPGGA,123519,4807.038,N,01131.000,E",
        "[latitude: 12.3456] [longitude: 65.4321]",
        "N12.3456 E65.4321",
        "https://www.openstreetmap.org/?mlat=12.3456&mlon=65.4321#map=17/12.3456/65.4321",
        "https://maps.example/?q=12.3456%2C65.4321",
    ],
)
def test_coordinates_are_known_in_any_tag(text):
    assert len(cut("comment", text)) < len(text)
    assert b"12.34" not in blank_text(text.encode()) != text.encode()


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("title", "City: on location, by GPS"),
        ("artist", "George"),
        ("lyrics", "Later, 10.000 went home, 2.500 to London 1.000 miles away"),
        ("channel_allocation", "1-2"),
        ("latency", "-3.50+1.2 dB"),
        ("musicbrainz album release country", "NO"),
        ("creation_time", "2024-05-06T12:34:56.000000Z"),
        ("comment", "1990s, 2000s and 23.976, 48.000 or 12.50 N of force"),
    ],
)
def test_other_tags_are_no_location(name, text):
    assert cut(name, text) == text


@pytest.mark.parametrize(
    ("muxer", "key", "options"),
    [
        ("mov", "com.apple.quicktime.location.ISO6709", {"movflags": "use_metadata_tags"}),
        ("mov", "location", {}),
        ("mp4", "location", {}),
        ("matroska", "RECORDING_LOCATION", {}),
    ],
)
@pytest.mark.parametrize("name", ["b.mp3", "b.wav", "b.opus", "b.mov", "b.mp4", "b.mkv"])
def test_a_phones_position_is_left_out(tmp_path, muxer, key, options, name):
    tags = {key: HERE, "title": "Talk"}
    content = encode(muxer, "aac", SOUND, picture="mpeg4", tags=tags, options=options)
    (tmp_path / "a").write_bytes(content)
    written, told = cleaned(tmp_path / "a", name)
    assert told and b"Talk" in written
    assert not any(sign in written for sign in (b"12.345", b"loci", b"\xa9xyz"))


@pytest.mark.parametrize("name", ["b.mp3", "b.mov"])
def test_it_is_kept_for_those_who_ask(tmp_path, name):
    packet = b"GPS5" + bytes(28)
    content = encode("mp4", "aac", SOUND, picture="mpeg4", tags={"location": HERE}, data=packet)
    (tmp_path / "a").write_bytes(content)
    written, told = cleaned(tmp_path / "a", name, keep_location=True)
    assert b"12.345" in written and (packet in written) == (name == "b.mov") and not told


def test_tags_of_streams_and_chapters(tmp_path):
    def tag(output):
        for stream in output.streams:
            stream.metadata.update({"GPS": MARK.decode(), "title": "Kept"})
        times = {"id": 1, "start": 0, "end": 400, "time_base": Fraction(1, 1000)}
        output.set_chapters([times | {"metadata": {"title": f"At {HERE}"}}])

    content = encode("matroska", "flac", SOUND, picture="mpeg4")
    (tmp_path / "a").write_bytes(with_stream(content, "matroska", tag))
    written, told = cleaned(tmp_path / "a", "b.mkv")
    assert told and MARK not in written and written.count(b"Kept") == 2
    assert MARK not in cleaned(tmp_path / "a", "b.mp3")[0]


@pytest.mark.parametrize(
    ("kind", "packet"),
    [
        (b"gpmd", b"DEVC" + bytes(8) + b"GPS5l\x14\0\1" + struct.pack(">2i", 123456000, 654321000)),
        (b"camm", struct.pack("<HH3d", 0, 5, 12.3456, 65.4321, 9)),
        (b"rtmd", bytes(28) + b"\x85\2\0\x18" + struct.pack(">6I", 12, 1, 20, 1, 44, 1)),
        (b"mebx", b"\0\0\0\x1a\0\0\0\1" + HERE.encode()),
        (b"djmd", b"\x0a\x12" + struct.pack("<2d", 0.2154, 1.142)),
    ],
    ids=lambda value: value.decode() if len(value) == 4 else "",
)
def test_a_data_track_with_positions_is_left_out(tmp_path, kind, packet):
    content = encode("mp4", "aac", SOUND, picture="mpeg4", data=packet)
    (tmp_path / "a").write_bytes(renamed(content, b"gpmd", kind))
    written, told = cleaned(tmp_path / "a", "b.mp4")
    assert told and packet not in written


@pytest.mark.parametrize(("line", "tells"), [(b"GPS (12.3456, 65.4321, 19)", 1), (b"No GPS!", 0)])
@pytest.mark.parametrize("kind", ["subtitle", "attachment"])
def test_a_drones_subtitles_are_left_out_and_others_stay(tmp_path, kind, line, tells):
    def add(output):
        if kind == "subtitle":
            return output.add_mux_stream("subrip"), line
        output.add_attachment("log.txt", "text/plain", line)

    content = encode("matroska", "flac", SOUND, picture="mpeg4")
    (tmp_path / "a").write_bytes(with_stream(content, "matroska", add))
    written, told = cleaned(tmp_path / "a", "b.mkv")
    assert (told, line not in written) == (tells, tells)


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP"])
def test_a_picture_loses_its_place_and_no_pixel(kind):
    before, after = photo(kind), blank_picture(photo(kind))
    assert MARK in before and MARK not in after
    assert Image.open(io.BytesIO(after)).tobytes() == Image.open(io.BytesIO(before)).tobytes()
    Image.open(io.BytesIO(after)).verify()
    assert blank_picture(photo(kind, place=False)) == photo(kind, place=False)


def test_a_camcorders_notes_within_the_picture(tmp_path):
    degrees = b"\xb2\x30\x39\x27\x10"
    notes = CAMCORDER_NOTES + b"\3\xb1N\0\x10\x10" + degrees + b"\xe0\1\x08\x30\1"
    unit = b"\6\5" + bytes([len(notes)]) + notes + b"\x80"
    source, film = tmp_path / "a.ts", encode("mpegts", "mp2", SOUND, picture="libx264")
    with av.open(io.BytesIO(film)) as plain, av.open(str(source), "w") as output:
        copies = [output.add_stream_from_template(each) for each in plain.streams]
        for packet in (each for each in plain.demux() if each.size):
            noted = av.Packet(bytes(packet).replace(b"\0\0\1\x65", b"\0\0\1%b\0\0\1\x65" % unit))
            noted.stream, noted.time_base = copies[packet.stream_index], packet.time_base
            noted.pts, noted.dts = packet.pts, packet.dts
            output.mux(noted)
    written, told = cleaned(source, "b.mp4")
    assert (
        told and degrees not in written and pictures_of(tmp_path / "b.mp4") == pictures_of(source)
    )


@pytest.mark.parametrize("name", ["b.m4a", "b.mka", "b.mp3"])
def test_the_cover_of_an_m4a(tmp_path, name):
    (source := tmp_path / "a.m4a").write_bytes(encode("mp4", "aac", SOUND))
    tagged = mutagen.File(source)
    tagged["covr"] = [photo("JPEG")]
    tagged.save()
    written, told = cleaned(source, name)
    assert told and blank_picture(photo("JPEG")) in written and MARK not in written


@pytest.mark.parametrize("name", ["b.flac", "b.ogg", "b.aiff"])
def test_vorbis_comments_and_pictures(tmp_path, name):
    tagged, cover = FLAC(source := save(tmp_path / "a.flac")), Picture()
    cover.data, cover.desc = photo("JPEG"), f"Taken at {HERE}"
    tagged.add_picture(cover)
    tagged.update(location="Oslo", geo_latitude="12.3456", title="Talk")
    tagged.save()
    written, told = cleaned(source, name)
    assert told and b"Talk" in written and MARK not in written and b"Oslo" not in written


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize("name", ["a.mp3", "a.wav", "a.aiff"])
def test_id3_frames(tmp_path, name, version):
    tagged = mutagen.File(source := save(tmp_path / name))
    tagged.add_tags()
    for frame in (
        id3.TXXX(encoding=id3.Encoding.UTF16, desc="Location", text="Oslo"),
        id3.COMM(encoding=id3.Encoding.UTF16, text=f"Ugle på {HERE}"),
        id3.APIC(desc=f"Taken at {HERE}", data=photo("JPEG")),
        id3.PRIV(owner="XMP", data=XMP),
        id3.POPM(email="a", rating=3),
    ):
        tagged.tags.add(frame)
    tagged.save(v2_version=version)
    written, told = cleaned(source, f"b{source.suffix}")
    kept = {each.FrameID: each for each in mutagen.File(source.with_stem("b")).tags.values()}
    assert told and sorted(kept) == ["APIC", "COMM", "POPM", "PRIV"] and MARK not in written
    assert kept["COMM"].text == ["Ugle på "]
    assert (kept["APIC"].data, kept["APIC"].desc.strip()) == (
        blank_picture(photo("JPEG")),
        "Taken at",
    )


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize("encoding", [0, 1, 3])
@pytest.mark.parametrize("text", ["Location: Oslo", "59°54'N 10°45'E", "59°54′N 10°45′E"])
def test_the_texts_of_id3_chapters_and_covers(tmp_path, text, encoding, version):
    tags, source = id3.ID3(), save(tmp_path / "a.mp3")
    stored = text if encoding else text.replace("′", "'")
    inner = [id3.TIT2(encoding, f"Owls\n{stored}"), id3.TIT3(encoding, stored)]
    tags.add(id3.CHAP("one", 5, 400, sub_frames=inner))
    tags.add(id3.APIC(encoding, "image/png", 4, stored, b"picture"))
    tags.save(source, v2_version=version)
    assert cleaned(source, "b.mp3")[1]
    kept = id3.ID3(tmp_path / "b.mp3")
    (chapter,), (cover,) = kept.getall("CHAP"), kept.getall("APIC")
    assert [each.text for each in chapter.sub_frames.values()] == [["Owls\n"]]
    assert (chapter.end_time, cover.type, cover.desc, cover.data) == (400, 4, "", b"picture")


@pytest.mark.parametrize(
    "field",
    [
        "<CITY>Oslo</CITY>",
        '<SET venue="Oslo"/>',
        "<NOTE>Location: Oslo</NOTE>",
        "<NOTE>Recording location: Oslo</NOTE>",
        '<NOTE>{"location": "Oslo", "take": 4}</NOTE>',
        "<USER>A=b\nLOCATION=Oslo</USER>",
    ],
)
def test_xml_loses_its_place_and_stays_whole(field):
    left = blank_chunk(f"<BWFXML>{field}<SCENE>4</SCENE></BWFXML>".encode())
    assert b"Oslo" not in left and ElementTree.fromstring(left).findtext("SCENE") == "4"


def test_a_recorders_chunks_keep_all_but_the_place(tmp_path):
    ixml = b"<BWFXML><SCENE>4</SCENE><LOCATION><LOCATION_NAME>Oslo</LOCATION_NAME></LOCATION>"
    stated = {
        b"bext": b"sSCENE=4\r\nsLOCATION=Oslo\r\n".ljust(338, b"\0") + b"timecode" + bytes(256),
        b"iXML": ixml + b"</BWFXML>",
        b"_PMX": XMP,
        b"guan": b"GUANO|Version: 1.0\nLoc Position: 12.3456 65.4321\nMake: Bat",
        b"LIST": b"INFO" + chunk(b"ICMT", f"Owl at {HERE}\0".encode()),
    }
    chunks = (chunk(*each) for each in stated.items())
    (tmp_path / "a.wav").write_bytes(riff(fmt_chunk(), *chunks, chunk(b"data", pcm(noise()))))
    result = pass_through(tmp_path / "a.wav")
    found, written = chunks_in(result.outputs[0]), result.outputs[0].read_bytes()
    assert [each.code for each in result.warnings] == ["location_left_out"]
    assert MARK not in written and b"Oslo" not in written
    assert found[b"bext"].startswith(b"sSCENE=4\r\n") and found[b"bext"][338:346] == b"timecode"
    assert [each.tag for each in ElementTree.fromstring(found[b"iXML"])] == ["SCENE"]
    assert ElementTree.fromstring(found[b"_PMX"])[0].attrib == {"{d}scene": "4"}
    assert found[b"guan"].endswith(b"\nMake: Bat") and b"Owl at" in found[b"LIST"]


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be"])
def test_text_in_utf_16_loses_its_place(encoding):
    left = blank_chunk(f"Owl at {HERE}, calling".encode(encoding)).decode(encoding)
    assert left.split() == ["Owl", "at", ",", "calling"]


def test_steinbergs_attributes_lose_their_place():
    field = "<ATTR><NAME>{}</NAME><TYPE>string</TYPE><VALUE>{}</VALUE></ATTR>"
    listed = field.format("MediaRecordingLocation", "Oslo/East") + field.format("MediaTake", "4")
    left = ElementTree.fromstring(blank_chunk(f"<ATTR_LIST>{listed}</ATTR_LIST>".encode()))
    assert [each.text for each in left.iter("VALUE")] == ["4"]


def test_the_address_of_a_schema_is_no_place():
    axml = b'<ebuCoreMain xsi:schemaLocation="urn:ebu:metadata-schema:ebuCore_2014 a.xsd"/>'
    assert blank_chunk(axml, b"axml") == axml


def test_an_extended_umid_loses_its_coordinates():
    before, after = bytes(360) + b"\x33" + b"\1" * 27, b"\1" * 12 + bytes(190)
    assert blank_chunk(before + b"\2" * 12 + after, b"bext") == before + bytes(12) + after


def test_a_photo_among_the_attachments_is_left_out(tmp_path):
    exif, file = Image.Exif(), io.BytesIO()
    exif[0x8825] = {1: "N", 2: (12.0, 20.0, 44.0)}
    Image.new("RGB", (16, 16)).save(file, "JPEG", exif=exif)

    def add(output):
        output.add_attachment("set", "application/octet-stream", file.getvalue())

    content = encode("matroska", "flac", SOUND, picture="mpeg4")
    (tmp_path / "a").write_bytes(with_stream(content, "matroska", add))
    written, told = cleaned(tmp_path / "a", "b.mkv")
    assert told and file.getvalue() not in written
