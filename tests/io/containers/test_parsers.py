"""Seeded property tests of everything that takes a header apart."""

import io
import warnings
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support.audio_files import chunk, fmt_chunk, noise, pcm, riff, save

from ddsp_dereverb.errors import FileError
from ddsp_dereverb.io import AudioInfo, read_audio
from ddsp_dereverb.io.containers.tags import Tags
from ddsp_dereverb.io.containers.wave import format_chunks, parse_layout, read_chunks
from ddsp_dereverb.io.formats import ChannelLayout
from ddsp_dereverb.io.metadata import read_metadata
from ddsp_dereverb.io.reader import AudioReader

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=80)
orders = st.sampled_from("<>")
names = st.sampled_from([b"bext", b"iXML", b"LIST", b"cue ", b"id3 ", b"_PMX"])
extras = st.lists(st.tuples(names, st.binary(max_size=40)), max_size=4)


@seeded
@given(extras, st.binary(max_size=99), extras, orders, st.booleans())
@example([(b"bext", b"\0")], b"", [], "<", False)
def test_chunks_come_back_as_written(before, audio, after, order, padded):
    written = [*before, (b"data", audio), *after]
    packed = [
        chunk(name, body, order)[: None if padded else 8 + len(body)] for name, body in written
    ]
    file = io.BytesIO(
        chunk(b"RIFF" if order == "<" else b"RIFX", b"WAVE" + b"".join(packed), order)
    )
    table = read_chunks(file)
    assert [(found.kind, found.read(file, 99)) for found in table.chunks] == written
    assert not table.repaired


@seeded
@given(
    st.sampled_from([b"RIFF....WAVE", b"RF64....WAVE", b"FORM....AIFF"]),
    st.lists(
        st.sampled_from([b"data", b"SSND", b"ds64", b"\xff" * 4, bytes(4), b"\x10\0\0\0"])
        | st.binary(max_size=9)
    ),
)
def test_chunks_never_overlap_or_leave_the_file(head, parts):
    content, end = head + b"".join(parts), 12
    for found in read_chunks(io.BytesIO(content)).chunks:
        assert end + 8 <= found.start <= found.start + found.size <= len(content)
        end = found.start + found.size


@seeded
@given(st.integers(0, 2**32 - 1), st.booleans(), orders)
def test_layout_comes_back_as_written(mask, ambisonic, order):
    layout = ChannelLayout(mask, ambisonic)
    packed = format_chunks(AudioInfo(48000, 4, 9, "WAV", "PCM_24"), layout, order)
    assert parse_layout(packed[8:], order) == layout


@seeded
@given(
    st.dictionaries(
        st.sampled_from(["title", "artist", "comment"]),
        st.text(st.characters(codec="utf-8", exclude_characters="\0")).map(lambda text: [text]),
    ),
    orders,
    st.binary(max_size=30),
)
def test_info_comes_back_as_written_whatever_follows(text, order, junk):
    tags = Tags()
    tags.add_info(Tags(text).as_info(order) + junk, order)
    assert tags.text == text


@pytest.fixture(scope="module")
def specimens(tmp_path_factory):
    folder, samples = tmp_path_factory.mktemp("specimens"), noise(0.02, 2)
    info = chunk(b"LIST", b"INFO" + chunk(b"INAM", b"name\0"))
    tag = chunk(b"id3 ", Tags({"title": ["name"]}).as_id3())
    (folder / "a.wav").write_bytes(riff(fmt_chunk(2), info, tag, chunk(b"data", pcm(samples))))
    save(folder / "b.wav", samples, format="RF64")
    save(folder / "a.aiff", samples)
    save(folder / "a.flac", samples)
    return folder, [path.read_bytes() for path in sorted(folder.iterdir())]


@settings(seeded, max_examples=300)
@given(
    kind=st.integers(0, 3),
    damage=st.dictionaries(st.integers(0, 119), st.sampled_from([0, 1, 127, 128, 255]), max_size=4),
    length=st.none() | st.integers(0, 300),
)
def test_damaged_header_gives_finite_audio_or_a_file_error(specimens, kind, damage, length):
    folder, contents = specimens
    content, path = bytearray(contents[kind]), folder / "damaged.wav"
    for position, value in damage.items():
        content[position] = value
    path.write_bytes(content[:length])
    with suppress(FileError), warnings.catch_warnings(action="ignore"):
        audio, _ = read_audio(path)
        assert np.isfinite(audio.numpy()).all()
        with AudioReader(path) as reader:
            read_metadata(reader).tags.as_id3()
