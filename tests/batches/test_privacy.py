"""Nothing that a run writes is more open than what it was made from."""

import os
import sys
from pathlib import Path

import pytest
from support.audio_files import StandInDereverb, run, save
from support.corpora import write_lines

from ddsp_dereverb.cli import main
from ddsp_dereverb.io import Manifest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs permission bits")


@pytest.fixture(autouse=True)
def open_by_default(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = os.umask(0o022)
    yield
    os.umask(before)


def modes(*paths):
    return [Path(path).stat().st_mode & 0o777 for path in paths]


def test_a_private_folder_gives_a_private_folder():
    for name in ("in/open/a.wav", "in/closed/deep/b.wav"):
        save(Path(name))
    Path("in/closed").chmod(0o700)
    run("in", "out", StandInDereverb())
    assert modes("out", "out/open", "out/closed") == [0o755, 0o755, 0o700]


def test_an_output_that_is_skipped_follows_its_input():
    run(save(Path("a.wav")), "out")
    Path("a.wav").chmod(0o600)
    assert run("a.wav", "out", resume=True)[0].status == "skipped" and modes("out/a.wav") == [0o600]


def test_each_table_of_a_corpus_is_as_private_as_it_was():
    save(Path("data/a.wav"))
    write_lines(Path("data/wav.scp"), "a a.wav")
    write_lines(Path("data/text"), "a secret").chmod(0o600)
    write_lines(Path("data/m.json"), {"audio_filepath": "a.wav"}).chmod(0o640)
    run(Manifest("data"), "kaldi")
    run(Manifest("data/m.json"), "nemo")
    assert modes("kaldi/wav.scp", "kaldi/text", "nemo/m.json") == [0o644, 0o600, 0o640]


@pytest.mark.parametrize("mode", [0o600, 0o644])
def test_a_redirected_file_counts_as_if_it_were_named(monkeypatch, mode):
    save(Path("a.wav")).chmod(mode)
    with Path("a.wav").open() as file:
        monkeypatch.setattr(sys, "stdin", file)
        main(["dereverb", "-", "-o", "out/b.wav", "--method", "mar"], standalone_mode=False)
    assert modes("out", "out/b.wav") == [0o755, mode]
