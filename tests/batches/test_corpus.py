"""Manifests through the library. With `mix=0` an output is its input, so the answers are known."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile
from support.audio_files import refused, warned
from support.corpora import RATE, write_lines, write_noise

from ddsp_dereverb import Dereverb
from ddsp_dereverb.batches import BatchOptions, corpus, dereverb_files
from ddsp_dereverb.io import Manifest, read_audio, read_entry, read_manifest


@pytest.fixture(autouse=True)
def sound(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_noise(Path("audio/a.flac"), channels=2)


def clean(manifest, output="out", **options):
    model = Dereverb(method="mar", mix=0)
    return dereverb_files(Manifest(manifest), output, model, BatchOptions(**options))


def statuses(results):
    return [result.status for result in results]


def names_in(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def slices(*ids):
    """Lines that each name another 20 ms, which are too short for the model."""
    return [
        {"id": id, "audio_filepath": "audio/a.flac", "offset": 0.02 * at, "duration": 0.02}
        for at, id in enumerate(ids)
    ]


def assert_same_audio(old, new):
    for before, after in zip(read_manifest(old), read_manifest(new), strict=True):
        assert np.array_equal(read_entry(before)[0], read_entry(after)[0])


def test_a_kaldi_folder_gives_a_kaldi_folder(sound):
    tables = {
        "wav.scp": ["a audio/a.flac", "b touch ran |"],
        "segments": ["s1-1 a 0.25 1.25", "s1-2 b 0 1", "s2-1 a 1.5 -1 1", "s3-1 a 5 6"],
        "text": ["s1-1 one  two", "s1-2 three", "s2-1", "s3-1 five"],
        "utt2spk": ["s1-1 s1", "s1-2 s1", "s2-1 s2", "s3-1 s3"],
        "spk2utt": ["s1 s1-1 s1-2", "s2 s2-1", "s3 s3-1"],
        "spk2gender": ["s1 f", "s2 m", "s3 f"],
        "reco2dur": ["a 2", "b 1"],
        "feats.scp": ["s1-1 old.ark:5"],
    }
    for name, lines in tables.items():
        write_lines(Path("data", name), *lines)
    with warned("not_carried"):
        results = clean("data/wav.scp")
    assert [x.error and x.error.code for x in results] == [
        *(None, "is_command", None, "beyond_the_file")
    ]
    assert str(results[3].error).startswith("data/segments:4: audio/a.flac: ends at 2.00 s")
    assert not Path("ran").exists()
    assert np.array_equal(read_audio("out/s1-1.flac")[0], sound[:, 4000:20000])
    assert np.array_equal(read_audio("out/s2-1.flac")[0], sound[1:, 24000:])
    written = {
        x.name: x.read_text() for x in Path("out").iterdir() if x.suffix not in (".flac", ".made")
    }
    assert written == {
        "wav.scp": "".join(f"{id} {Path.cwd() / 'out' / id}.flac\n" for id in ("s1-1", "s2-1")),
        "segments": "s1-1 s1-1 0 1\ns2-1 s2-1 0 0.5\n",
        "text": "s1-1 one  two\ns2-1\n",
        "utt2spk": "s1-1 s1\ns2-1 s2\n",
        "spk2utt": "s1 s1-1\ns2 s2-1\n",
        "spk2gender": "s1 f\ns2 m\n",
        "reco2dur": "s1-1 1\ns2-1 0.5\n",
    }


def test_lhotse_imports_the_kaldi_folder(sound):
    kaldi = pytest.importorskip("lhotse.kaldi")
    tables = {"wav.scp": "a audio/a.flac", "segments": "u a 0.5 1 0", "utt2spk": "u s"}
    for name, line in {**tables, "text": "u hello", "reco2dur": "a 2"}.items():
        write_lines(Path("data", name), line)
    clean("data")
    recordings, (spoken,), _ = kaldi.load_kaldi_data_dir("out", RATE)
    assert (spoken.start, spoken.duration, spoken.text, spoken.speaker) == (0, 0.5, "hello", "s")
    assert np.array_equal(recordings[spoken.recording_id].load_audio(), sound[:1, 8000:16000])


def test_nemo_keeps_every_other_field():
    line = {"text": "żółw \ud83d", "audio_filepath": "audio/a.flac", "offset": 0.5, "duration": 1}
    line |= {"nested": {"x": [1, None]}, "rttm_filepath": "a.rttm"}
    with warned("out_of_step"):
        clean(write_lines(Path("m.json"), line), format="wav")
    written = json.loads(Path("out/m.json").read_text("utf-8"))
    new = {"audio_filepath": str(Path.cwd() / "out/a-00000500.wav"), "offset": 0}
    assert list(written.items()) == list((line | new).items())
    assert_same_audio("m.json", "out/m.json")


@pytest.mark.parametrize("suffix", ["jsonl.gz", "json"])
def test_lhotse_reads_what_is_written(suffix):
    lhotse = pytest.importorskip("lhotse")
    write_noise(Path("audio/b.wav"), seed=1)
    sources = [
        lhotse.AudioSource("file", [0, 1], "audio/a.flac"),
        lhotse.AudioSource("file", [2], "audio/b.wav"),
    ]
    array = lhotse.Recording("array", sources, RATE, 2 * RATE, 2.0)
    words = {"word": [lhotse.supervision.AlignmentItem("hi", 0.75, 0.25)]}
    spoken = lhotse.SupervisionSegment("s", "array", 0.25, 0.5, 1, "hi", alignment=words)
    mono = lhotse.MonoCut("x/mono", 0.5, 1.0, 1, [spoken], recording=array, custom={"snr": 3})
    with lhotse.NumpyFilesWriter("arrays") as writer:
        mono.marks = writer.store_array("marks", np.arange(100), 0.01, 0, start=0.5)
    multi = lhotse.MultiCut("multi", 1.0, 0.5, [1, 2], recording=array)
    slow = lhotse.MonoCut("slow", 0.0, 0.5, 2, recording=array).resample(8000)
    lhotse.CutSet.from_cuts([mono, multi, slow]).to_file(f"cuts.{suffix}")
    lhotse.RecordingSet.from_recordings([array]).to_file(f"recordings.{suffix}")
    assert statuses(clean(f"cuts.{suffix}") + clean(f"recordings.{suffix}")) == ["done"] * 4

    cuts = lhotse.load_manifest(f"out/cuts.{suffix}")
    recordings = lhotse.load_manifest(f"out/recordings.{suffix}")
    for old, new in zip([mono, multi, slow, array], [*cuts, *recordings], strict=True):
        lhotse.validate(new)
        assert new.id == old.id and np.allclose(new.load_audio(), old.load_audio(), atol=1e-6)
    new = cuts["x/mono"]
    assert new.recording.sources[0].source == str(Path.cwd() / "out/x/mono.flac")
    assert (new.start, new.snr, new.supervisions[0].start) == (0, 3, 0.25)
    assert new.supervisions[0].alignment["word"][0].start == 0.25
    assert np.array_equal(new.load_marks(), np.arange(100))


def test_no_id_leaves_the_folder_or_takes_another_ones_file(tmp_path):
    ids = ["../up", str(tmp_path / "top"), "a/../../b", "..", "same", "same", "SAME", "_./up"]
    ids += [
        "é",
        "e\u0301",
        "c:\\d",
        "NUL",
        "x" * 300,
        "x" * 301,
        "line\nbreak",
        "\ud83d",
        "ok/fine",
    ]
    lines = slices(*ids)
    manifest = write_lines(Path("m.json"), *lines, lines[4])
    with warned("same_id"):
        outputs = [result.outputs[0] for result in clean(manifest, "deep/out")]
    assert names_in(".") == ["audio", "deep", "m.json"] and names_in("deep") == ["out"]
    assert len({str(path).casefold() for path in outputs}) == len(ids) + 1
    assert outputs[-2] == Path("deep/out/ok/fine.flac")
    assert [entry.id for entry in read_manifest("deep/out/m.json")] == [*ids, "same"]
    assert_same_audio(manifest, "deep/out/m.json")


def test_a_name_is_never_handed_to_another_line_when_the_manifest_is_edited():
    lines = slices("a", "A", "a.")
    clean(write_lines(Path("m.json"), *lines))
    assert (
        statuses(clean(write_lines(Path("m.json"), *lines[::-1]), resume=True)) == ["skipped"] * 3
    )
    assert_same_audio("m.json", "out/m.json")


def test_files_of_one_name_keep_their_folders():
    paths = [Path(f"corpus/{name}.wav") for name in ("ann/1", "bob/1", "bob/2")]
    for seed, path in enumerate(paths):
        write_noise(path, 0.02, seed=seed)
    clean(write_lines(Path("all.txt.gz"), *paths))
    clean(write_lines(Path("some.txt"), *paths[::2]), "flat")
    assert [x.path.relative_to(Path.cwd()) for x in read_manifest("out/all.txt.gz")] == [
        Path("out", *path.parts[1:]) for path in paths
    ]
    assert names_in("flat") == [".some.txt.made", "1.wav", "2.wav", "some.txt"]


def test_resume_does_what_is_missing_and_lists_everything(monkeypatch):
    monkeypatch.setattr(corpus, "JOBS_AT_ONCE", 2)
    manifest, progress = write_lines(Path("m.json"), *slices(*"abcde")), []
    clean(manifest, on_progress=lambda *seconds: progress.append(seconds))
    assert progress[0] == pytest.approx((0, 0.1)) and progress[-1] == pytest.approx((0.1, 0.1))
    with refused("manifest_exists"):
        clean(manifest)
    for name in ("c.flac", "m.json"):
        Path("out", name).unlink()
    assert statuses(clean(manifest, resume=True)) == ["skipped"] * 2 + ["copied"] + ["skipped"] * 2
    assert_same_audio(manifest, "out/m.json")
    Path("out/a.flac").write_bytes(Path("audio/a.flac").read_bytes())  # all of it, not the part
    assert clean(manifest, resume=True)[0].error.code == "exists"


@pytest.mark.filterwarnings("ignore::ddsp_dereverb.errors.AudioWarning")
def test_the_last_rank_writes_the_manifest_and_one_rank_can_run_again():
    lines = slices(*"abcde")
    lines[3]["audio_filepath"] = "late.flac"
    manifest = write_lines(Path("m.json"), *lines)
    for rank, ids in ((2, "c"), (0, "ad"), (1, "be")):
        assert not Path("out/m.json").exists()
        assert [x.entry.id for x in clean(manifest, rank=rank, world_size=3)] == list(ids)
    assert [entry.id for entry in read_manifest("out/m.json")] == list("abce")
    write_noise(Path("late.flac"))
    clean(manifest, rank=0, world_size=3, resume=True)
    assert_same_audio(manifest, "out/m.json")


@pytest.mark.filterwarnings("ignore::ddsp_dereverb.errors.AudioWarning")
def test_no_input_is_overwritten(sound):
    write_noise(Path("b.flac"), 0.02)
    scp = write_lines(Path("data/wav.scp"), "a b.flac", "c audio/a.flac")
    with refused("is_input"):
        clean(scp, "data", overwrite=True)
    (result,) = clean(scp, "audio", overwrite=True, world_size=2)
    assert result.error.code == "is_input" and np.array_equal(read_audio("audio/a.flac")[0], sound)


def test_a_manifest_that_changes_stops_the_run():
    manifest = write_lines(Path("m.json"), *slices("a", "b"))
    with refused("changed"):
        clean(manifest, on_result=lambda _: write_lines(manifest, *slices("b", "a")))
    assert not Path("out/m.json").exists()


def test_only_a_whole_file_hands_on_its_tags():
    with soundfile.SoundFile("t.flac", "w", RATE, 1) as file:
        file.title = "all"
        file.write(np.zeros(400))
    lines = [{"audio_filepath": "t.flac", "offset": offset} for offset in (0, 0.01)]
    results = clean(write_lines(Path("m.json"), *lines))
    assert [soundfile.SoundFile(x.outputs[0]).title for x in results] == ["all", ""]
