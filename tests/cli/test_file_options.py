"""The flags that `dereverb` and `separate` share, and the habits of Windows."""

import io
import json
import sys
from pathlib import Path
from types import SimpleNamespace

import click
import pyloudnorm
import pytest
from support.audio_files import RATE, load, noise, save, tree
from support.measuring import run
from support.media import encode, packets_of, sound

from ddsp_dereverb import cli
from ddsp_dereverb.cli import main

QUICK = ("--method", "mar")


@pytest.fixture(autouse=True)
def desk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_channels_loudness_and_what_is_passed_over():
    source = save(Path("in/a.wav"), noise(1, 3))
    Path("in/notes.txt").touch()
    flags = ("--channels", "2-3", "--loudness", "-30", "--no-makeup", "--json")
    result = run("dereverb", "in", "-o", "out", *QUICK, *flags)
    assert json.loads(result.stdout)[0]["channel_gains_db"][0] is None
    assert "1 done, 1 passed over (1 .txt" in result.stderr
    output = load("out/a.wav")
    assert (output[:, 0] == load(source)[:, 0]).all()
    assert pyloudnorm.Meter(RATE).integrated_loudness(output[:, 1:]) == pytest.approx(-30, abs=0.5)


def test_video_track_and_report():
    samples = sound(0.6)
    Path("a.mp4").write_bytes(encode("mp4", "aac", samples, picture="mpeg4", other=samples / 2))
    flags = ("--keep-video", "--track", "1", "--report", "page.html")
    result = run("dereverb", "a.mp4", "-o", "out", *QUICK, *flags)
    assert result.exit_code == 0, result.output
    assert packets_of("out/a.mp4", audio=1) == packets_of("a.mp4", audio=1)
    assert packets_of("out/a.mp4", audio=0) != packets_of("a.mp4", audio=0)


@pytest.mark.parametrize(
    "flags", [("--channels", "0"), ("--channels", "3-1"), ("--channels", "L"), ("--loudness", "16")]
)
def test_wrong_values_are_wrong_calls(flags):
    assert run("dereverb", save(Path("a.wav")), "-o", "out", *QUICK, *flags).exit_code == 2


def test_on_windows_a_pattern_keeps_its_tree(monkeypatch):
    for day in "12":
        save(Path(f"in/{day}/a.wav"))
    for module in (click.core, cli):
        real = module.os
        monkeypatch.setattr(module, "os", SimpleNamespace(**{**vars(real), "name": "nt"}))
    monkeypatch.setattr(sys, "argv", ["x", "dereverb", "in/*/*.wav", "-o", "out", *QUICK])
    main(standalone_mode=False)
    assert tree("out") == ["1/a.wav", "2/a.wav"]


@pytest.mark.parametrize(("chosen", "shown"), [(False, "Łódź.wav".encode()), (True, rb"\u0141")])
def test_redirected_output_takes_any_name(monkeypatch, chosen, shown):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(printed := io.BytesIO(), "cp1252"))
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)
    if chosen:
        monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    main(["dereverb", str(save(Path("Łódź.wav"))), "-o", "out", *QUICK], standalone_mode=False)
    assert shown in printed.getvalue()
