"""Each kind of table gives its own files, and is written back with all else that it holds."""

import csv
import gzip
import json
from pathlib import Path

import numpy as np
import pytest
from support.audio_files import refused
from support.corpora import RATE, write_lines, write_noise

from ddsp_dereverb.errors import AudioWarning
from ddsp_dereverb.io.manifests import Manifest, is_manifest, lines, read_entry, read_manifest
from ddsp_dereverb.io.manifests.entry import Written


@pytest.fixture(autouse=True)
def sounds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return [write_noise(Path(f"set/clips/{x}.wav"), seed=at) for at, x in enumerate("ab")]


def heard(path, column=None):
    return [read_entry(entry)[0].numpy() for entry in read_manifest(path, column)]


def rewritten(path, column=None, skip=0):
    """As if each entry had become one second in out/."""
    manifest = Manifest(path, column)
    entries = list(manifest.entries())[skip:]
    made = [(x, Written(x.id, str(Path.cwd() / f"out/{x.id}.wav"), RATE, RATE)) for x in entries]
    manifest.kind.write(Path("out"), made)
    return Path("out", Path(path).name).read_text("utf-8").replace(f"{Path.cwd()}/", "/")


TABLES = {
    "voice.tsv": 'client_id\tpath\tsentence\nc\ta.wav\t"Late, he said.\nc\tb.wav\tNo',
    "metadata.csv": 'file_name,transcription\nclips/a.wav,"late,\nhe said"\nclips/b.wav,no',
    "metadata.jsonl": '{"file_name": "clips/a.wav"}\n{"file_name": "clips/b.wav"}',
    "nested.jsonl": '{"audio": {"path": "clips/a.wav"}}\n{"audio": {"path": "clips/b.wav"}}',
    "brain.csv": "ID, duration, wav\n1, 2.0, $data_root/clips/a.wav\n2, 2.0, clips/b.wav",
    "brain.json": '{"1": {"wav": "{data_root}/clips/a.wav"}, "2": {"wav": "clips/b.wav"}}',
    "fairseq.tsv": "set/clips\na.wav\t32000\nb.wav\t32000",
    "speech.tsv": "id\taudio\tn_frames\n1\ta.wav:0:32000\t32000\n2\tb.wav\t32000",
    "excel.csv": "\ufeffMy takes;;\n;;\nNo.; Take ;Said\n1;a.wav;x, y\n;;\n2;b.wav;z",
    "pandas.tsv": "\tpath\n0\ta.wav\n1\tb.wav",
    "one.csv": "file_name\nclips/a.wav\nclips/b.wav",
    "filelist.txt": "clips/a.wav|Late; he said, twice\nclips/b.wav|No",
    "spoken.txt": "clips/a.wav late he said\nclips/b.wav no",
    "wav.scp": "clips/a.wav set/clips/a.wav\nx/b.wav clips/b.wav",
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_gives_its_files_and_is_read_again_as_it_is_written(sounds, name):
    path = write_lines(Path("set", name), TABLES[name])
    assert np.array_equal(heard(path), sounds) and is_manifest(path)
    rewritten(path)
    files = [Path(f"out/{entry.id}.wav") for entry in read_manifest(path)]
    new = [write_noise(file, 1, seed=5 + at) for at, file in enumerate(files)]
    assert np.array_equal(heard(Path("out", name)), new)


def test_the_other_cells_stay_as_they_are():
    voice, folder = (write_lines(Path("set", x), TABLES[x]) for x in ("voice.tsv", "metadata.csv"))
    assert rewritten(voice) == TABLES["voice.tsv"].replace("c\t", "c\t/out/") + "\n"
    assert list(csv.reader(rewritten(folder).splitlines(keepends=True))) == [
        ["file_name", "transcription"],
        ["a.wav", "late,\nhe said"],
        ["b.wav", "no"],
    ]
    assert [entry.text for entry in read_manifest(voice)] == ['"Late, he said.', "No"]


def test_a_tables_own_folder_comes_before_the_working_folder(sounds):
    write_noise(Path("a.wav"), seed=9)
    assert np.array_equal(heard(write_lines(Path("set/t.csv"), "path,n", "a.wav,1")), sounds[:1])


def test_fairseqs_labels_stay_in_step():
    write_lines(Path("set/fairseq.wrd"), "first", "second")
    table = write_lines(Path("set/fairseq.tsv"), TABLES["fairseq.tsv"])
    assert rewritten(table, skip=1) == "/out\nb.wav\t32000\n"
    assert Path("out/fairseq.wrd").read_text() == "second\n"


@pytest.mark.parametrize(
    ("header", "times", "new"),
    [
        ("start,stop,duration", "8000,24000,2", "0,16000,1.0"),
        ("Start,End", "0.5,1.5", "0,1.0"),
        ("start,end", '"0,5","1,5"', "0,1.0"),
        ("offset,duration", "0.5,1", "0,1.0"),
    ],
)
def test_times_cut_the_file_and_then_start_from_zero(sounds, header, times, new):
    table = write_lines(Path("set/t.csv"), f"ID,wav,{header}", f"u,a.wav,{times}")
    assert np.array_equal(heard(table)[0], sounds[0][:, 8000:24000])
    assert rewritten(table).splitlines()[1] == f"u,/out/u.wav,{new}"


@pytest.mark.parametrize(
    "text",
    [
        "audio_filepath,start,end\na.wav,0.5,1.5",
        "audio_filepath, offset, duration\na.wav, 0.5, 1",
        "# path,start,end\n# b.wav,0,1\na.wav,0.5,1.5",
        "#\ttake\tstart\tend\n1\ta.wav\t0.5\t1.5",
        '{"audio": {"path": "a.wav"}, "start": 0.5, "end": 1.5}',
        '{"u": {"wav": {"file": "a.wav", "start": 8000, "stop": 24000}}}',
        '{"about": {"n": 1}, "audio_filepath": "clips/a.wav", "offset": 0.5, "duration": 1}',
    ],
)
def test_times_are_found_wherever_the_row_has_them(sounds, text):
    (entry,) = read_manifest(table := write_lines(Path("set/table"), text))
    assert np.array_equal(read_entry(entry)[0], sounds[0][:, 8000:24000])
    rewritten(table)
    new = write_noise(Path(f"out/{entry.id}.wav"), 1, seed=5)
    assert np.array_equal(heard("out/table"), [new])


@pytest.mark.parametrize(
    "rows", [[",path,n", "0,take,x", "1,b.wav,y"], ["set/take,x", "clips/b.wav,y"]]
)
def test_a_file_without_a_suffix_is_no_header(sounds, rows):
    Path("set/clips/a.wav").rename("set/take")
    assert np.array_equal(heard(write_lines(Path("set/t.csv"), *rows)), sounds)


def test_an_array_of_bare_paths_is_not_taken_for_a_csv():
    entries = read_manifest(write_lines(Path("set/m.json"), '["clips/a.wav", "clips/b.wav"]'))
    assert [entry.error.code for entry in entries] == ["bad_line"] * 2


def test_a_clip_that_has_been_cut_already_is_not_cut_again(sounds):
    table = write_lines(Path("set/t.csv"), "path,start,end", "a.wav,0.3,2.3")
    assert np.array_equal(heard(table), sounds[:1])
    assert rewritten(table).endswith("/out/a.wav,0.3,2.3\n")


@pytest.mark.parametrize("name", ["pairs.scp", "pairs.txt", "wav.scp"])
@pytest.mark.parametrize("between", [" ", "\t", ",", ", ", "|"])
def test_pairs_are_only_read_by_a_column(sounds, name, between):
    pairs = write_lines(Path("set", name), f"clips/a.wav{between}clips/b.wav")
    with refused("several_columns"):
        Manifest(pairs)
    assert is_manifest(pairs)
    assert np.array_equal(heard(pairs, "1") + heard(pairs, "2"), sounds)
    assert rewritten(pairs, "1") == f"/out/a.wav{between.strip() or between}/set/clips/b.wav\n"


def test_a_missing_first_file_of_a_pair_is_no_id():
    with refused("several_columns"):
        Manifest(write_lines(Path("set/pairs.scp"), "noisy/b.wav clips/b.wav"))


def test_other_paths_of_a_row_lead_to_the_same_files(sounds):
    row = {"noisy_filepath": "clips/a.wav", "clean_filepath": ["clips/b.wav"], "text": "clips"}
    manifest = write_lines(Path("set/m.json"), row | {"offset": 1, "duration": 1})
    assert np.array_equal(heard(manifest, "noisy_filepath")[0], sounds[0][:, RATE:])
    with pytest.warns(AudioWarning) as said:
        new = json.loads(rewritten(manifest, "noisy_filepath"))
    assert said[0].message.code == "out_of_step"
    assert (new["clean_filepath"], new["text"], new["offset"]) == (["/set/clips/b.wav"], "clips", 0)


def test_espnets_references_come_along():
    tables = {"wav.scp": "u clips/a.wav", "spk1.scp": "u clips/b.wav", "feats_type": "raw"}
    for name, line in (tables | {"utt2spk": "u s", "spk2.scp": "u clips/a.wav"}).items():
        write_lines(Path("set", name), line)
    rewritten("set/wav.scp")
    assert Path("out/spk1.scp").read_text() == f"u {Path.cwd() / 'set/clips/b.wav'}\n"
    assert Path("out/spk2.scp").read_text() and Path("out/feats_type").read_text() == "raw\n"


def test_a_name_in_a_code_page_is_said_to_be_so():
    write_noise(Path("set/café.wav"))
    Path("set/t.csv").write_bytes("path,n\ncafé.wav,1".encode("cp1252"))
    with refused("bad_encoding"):
        heard("set/t.csv")


def test_an_open_quote_fails_with_all_the_lines_that_it_swallows():
    rows = ("path,text", "a.wav,fine", 'b.wav,"open', "a.wav,lost")
    good, bad = read_manifest(write_lines(Path("set/t.csv"), *rows))
    assert good.error is None and bad.line == 3 and "line 4" in bad.error.cause


@pytest.mark.parametrize(
    ("text", "column", "code"),
    [
        ("- id: a\n  sources:\n  - source: clips/a.wav", None, "bad_manifest"),
        ('<?xml version="1.0"?>\n<a>clips/a.wav</a>', None, "bad_manifest"),
        ("name,age\nann,3", None, "bad_manifest"),
        ('{"name": "ann"}', None, "no_such_column"),
        ("path,n\na.wav,1", "wave", "no_such_column"),
        ("u clips/a.wav", "2", "no_columns"),
        ("[" * 100_000, None, "too_deep"),
        ('[{"a": ' + "[" * 200 + "]" * 200 + "}]", None, "too_deep"),
        ('{"audio_file": "' + "a" * lines.LONGEST_LINE + '"}', None, "too_long"),
    ],
    ids=range(9),
)
def test_what_is_not_read_gets_one_error(text, column, code):
    with refused(code):
        Manifest(write_lines(Path("set/list"), text), column)


@pytest.mark.parametrize("unit", [b"a", b"\n", b"a.wav\n", b"[{},"])
def test_a_small_gzip_cannot_fill_the_memory(unit):
    Path("bomb.gz").write_bytes(gzip.compress(unit * (2**23 // len(unit))))
    with refused("too_long"):
        Manifest("bomb.gz")
