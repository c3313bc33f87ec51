import gzip

import numpy as np
import pytest
from support.audio_files import refused, warned
from support.corpora import RATE, write_lines, write_noise

from ddsp_dereverb.errors import FileError
from ddsp_dereverb.io import read_audio
from ddsp_dereverb.io.manifests import is_manifest, read_entry, read_manifest


def audio_of(entry):
    return read_entry(entry)[0].numpy()


def test_kaldi_segments_are_cut_and_a_command_is_never_run(tmp_path):
    sound = write_noise(tmp_path / "a b.flac", channels=2)
    mark = tmp_path / "ran"
    scp = write_lines(tmp_path / "wav.scp", "a a b.flac", f"b touch {mark} |")
    segments = ["u1 a 0.5 1.25", "u2 b 0 1", "u3 a 1.5 -1 1", "u4 c 0 1", "u5 a 1 x", "u6 a 1 1"]
    write_lines(tmp_path / "segments", *segments)
    write_lines(tmp_path / "text", "u1 two  words")
    first, command, last, *bad = read_manifest(scp)
    assert (first.id, first.offset, first.duration, first.text) == ("u1", 0.5, 0.75, "two  words")
    assert np.array_equal(audio_of(first), sound[:, 8000:20000])
    assert np.array_equal(audio_of(last), sound[1:, 24000:])
    assert command.error.code == "is_command" and f"{scp}:2" in str(command.error)
    assert [str(each.error).split(": ")[0] for each in bad] == [
        f"{tmp_path / 'segments'}:{line}" for line in (4, 5, 6)
    ]
    assert not mark.exists()
    assert [each.id for each in read_manifest(tmp_path)] == [f"u{n}" for n in range(1, 7)]


def test_recordings_without_a_segment_are_counted_and_bad_ones_fail(tmp_path):
    scp = write_lines(tmp_path / "wav.scp", "a a.wav", "b b.wav", "c", "d d.wav", "d e.wav")
    write_lines(tmp_path / "segments", "u a 0 1", "v d 0 1")
    with warned("no_segments"):
        found = [(each.id, each.error and each.error.code) for each in read_manifest(scp)]
    assert found == [("u", None), ("v", "bad_line"), ("c", "bad_line")]


def test_nemo_lines_and_their_rounded_durations(tmp_path):
    sound = write_noise(tmp_path / "a.wav", 2.004)
    times = [(0, 2.0), (1, 0.5), (1, 1.2), (1, 2), (3, 1)]
    lines = [{"audio_filepath": "a.wav", "offset": at, "duration": span} for at, span in times]
    whole, part, over, *wrong, bad = read_manifest(write_lines(tmp_path / "m.json", *lines, "{"))
    assert (whole.id, part.id) == ("a", "a-00001000")
    assert np.array_equal(audio_of(whole), sound)
    assert np.array_equal(audio_of(part), sound[:, 16000:24000])
    with warned("beyond_the_file"):
        assert np.array_equal(audio_of(over), sound[:, 16000:])
    for entry in wrong:
        with refused("beyond_the_file"):
            read_entry(entry)
    assert (bad.line, bad.error.code) == (6, "bad_line")


@pytest.mark.parametrize("name", ["cuts.jsonl.gz", "cuts.json"])
def test_cuts_hold_what_lhotse_loads(tmp_path, name):
    lhotse = pytest.importorskip("lhotse")
    write_noise(tmp_path / "pair.wav", channels=2)
    write_noise(tmp_path / "third.flac", seed=1)
    sources = [
        lhotse.AudioSource("file", [0, 1], str(tmp_path / "pair.wav")),
        lhotse.AudioSource("file", [2], str(tmp_path / "third.flac")),
    ]
    array = lhotse.Recording("array", sources, RATE, 2 * RATE, 2.0)
    cuts = [
        lhotse.MonoCut("one", 0.33333, 1.00003, 1, recording=array),
        lhotse.MultiCut("two", 0.5, 1.5, [1, 2], recording=array),
    ]
    lhotse.CutSet.from_cuts([*cuts, cuts[0].pad(3), cuts[0].perturb_speed(1.1)]).to_file(
        tmp_path / name
    )
    *entries, mixed, faster = read_manifest(tmp_path / name)
    for entry, cut in zip(entries, cuts, strict=True):
        assert entry.id == cut.id and np.array_equal(audio_of(entry), cut.load_audio())
    assert "MixedCut" in mixed.error.cause and "Speed" in faster.error.cause
    lhotse.RecordingSet.from_recordings([array]).to_file(tmp_path / "recordings.jsonl")
    (whole,) = read_manifest(tmp_path / "recordings.jsonl")
    assert np.array_equal(audio_of(whole), array.load_audio())
    assert is_manifest(tmp_path / name) and is_manifest(tmp_path / "recordings.jsonl")


@pytest.mark.parametrize("suffix", ["wav", "flac", "mp3", "ogg"])
def test_an_offset_gives_the_samples_of_the_whole_file(tmp_path, suffix):
    write_noise(path := tmp_path / f"a.{suffix}", 5)
    line = {"audio_filepath": path, "offset": 3.21, "duration": 1}
    (entry,) = read_manifest(write_lines(tmp_path / "m.jsonl", line))
    assert np.allclose(audio_of(entry), read_audio(path)[0][:, 51360:67360], atol=1e-6)


@pytest.mark.parametrize(
    "line", ["é b.wav", '"é b.wav"', "id\té b.wav", '{"audio_file": "é b.wav"}']
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_as_windows_saves_them(tmp_path, line, encoding):
    write_noise(tmp_path / "é b.wav", 0.1)
    (path := tmp_path / "list").write_bytes(f"\r\n{line} \r\n\r\n".encode(encoding))
    (entry,) = read_manifest(path)
    assert (entry.path, entry.line) == (tmp_path / "é b.wav", 2) and is_manifest(path)


def test_comments_and_accents_in_a_list(tmp_path):
    for name in ("#1.wav", "\xe9.wav"):
        write_noise(tmp_path / name, 0.1)
    lines = ("# a comment", "#1.wav", "e\u0301.wav")
    entries = list(read_manifest(write_lines(tmp_path / "list.txt", *lines)))
    assert [(each.line, each.path.exists()) for each in entries] == [(2, True), (3, True)]


def test_a_gzip_that_is_cut_short_fails_where_it_ends(tmp_path):
    packed = gzip.compress("".join(f"{n}.wav\n" for n in range(20000)).encode())
    (path := tmp_path / "list.gz").write_bytes(packed[: len(packed) // 2])
    *good, last = read_manifest(path)
    assert [each.id for each in good] == [str(n) for n in range(len(good))] and good
    assert last.error.code == "damaged"


def test_what_is_no_manifest(tmp_path):
    write_noise(tmp_path / "a.wav")
    write_lines(tmp_path / "empty.txt", "")
    write_lines(tmp_path / "empty.json", "[", "]")
    for name in ("a.wav", "empty.txt", "empty.json", "missing.txt", "."):
        assert not is_manifest(tmp_path / name)
        with pytest.raises(FileError):
            read_manifest(tmp_path / name)
    assert not is_manifest(write_lines(tmp_path / "notes.txt", "some words"))
