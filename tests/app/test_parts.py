"""What the app does behind its page."""

import pytest
import torch

pytest.importorskip("starlette")

from support.app_tabs import add, finish
from support.decays import RATE, noise, save, syllables
from support.measuring import record, room_response, run, run_json

from ddsp_dereverb.acoustics.complex_response import describe_excitation
from ddsp_dereverb.app import analyse, measure
from ddsp_dereverb.app.player import equally_loud
from ddsp_dereverb.dsp.sweeps import measurement_sweep
from ddsp_dereverb.errors import FileError, InputError
from ddsp_dereverb.from_files import read_at_rate
from ddsp_dereverb.io.atomic import check_output
from ddsp_dereverb.report.findings import sentence


def test_versions_are_played_equally_loud_but_a_cleaned_pause_stays_quiet():
    sound = 0.1 * noise(1, 2 * RATE)
    same, quiet, silent = equally_loud([sound, sound / 2, sound / 100, 0 * sound], RATE)[1:]
    torch.testing.assert_close(same, sound)
    assert quiet.std() < sound.std() / 20 and not silent.any()


def test_the_measure_tab_says_what_a_file_is_and_where_to_take_it(tabs, tmp_path):
    def advice(audio, here=False):
        add(tabs["measure"], "a.wav", source=save(tmp_path / "upload.wav", audio), here=here)
        (line,) = tabs["measure"].latest["advice"]
        return line

    workspace = tabs["measure"].workspace
    heard = record(read_at_rate(workspace.sweep, RATE, 60), room_response())
    broken = torch.cat([heard[:, : 9 * RATE], heard[:, 9 * RATE + 800 :]], -1)
    assert advice(broken).startswith("A dropout")
    for times in (2, 101):
        assert "drop it on the Clean tab" in advice(syllables().repeat(times))
    assert "a clap or a .room” on the Analyse tab" in advice(room_response())
    assert advice(syllables(), here=True) == measure.UNHEARD
    assert advice(0.1 * noise(1, 15 * RATE)) == measure.OTHER_SOUND
    assert advice(record(measurement_sweep(RATE, 2), room_response())) == measure.OTHER_SWEEP


def test_the_page_gives_the_commands_verdict_and_a_good_room_stays_in_use(tabs, tmp_path):
    tab, sweep = tabs["measure"], tabs["measure"].workspace.sweep
    played = 2 * read_at_rate(sweep, RATE, 60)
    for third, grade in {0: "good", 0.03: "fair", 0.2: "bad"}.items():
        heard = record(played - 4 * third * played**3, room_response())
        add(tab, "den.wav", source=(take := save(tmp_path / f"{grade}.wav", heard)))
        (row,) = run_json("calibrate", take, "--sweep", sweep, "-o", take.with_suffix(".room"))
        assert tab.latest["verdict"] == row["verdict"] == grade
        assert tab.latest["advice"] == list(map(sentence, row["warnings"]))
    fair, good = (state := finish(tab))["rooms"]
    assert (fair["name"], good["name"], state["chosen"]) == ("den (2).room", "den.room", good["id"])
    tabs["clean"].perform("use_room", {"room": fair["id"]})
    assert finish(tab)["chosen"] == fair["id"]


def test_the_page_words_a_remedy_for_its_own_user(tabs):
    workspace, name = tabs["clean"].workspace, "take; `2` --track.wav"
    with pytest.raises(InputError) as short:
        describe_excitation(noise(1, 100), RATE)
    with pytest.raises(InputError) as taken:
        check_output(workspace.sweep)
    line = workspace.explain(FileError(name, short.value.message))
    assert line == f"{name}: {short.value.cause}; drop in the sweep that was played"
    assert workspace.explain(taken.value) == "sweep.wav: already exists"


def test_an_analysis_opens_on_a_channel_that_is_in_use(tabs, tmp_path):
    response = torch.cat([0 * room_response(), room_response()])
    add(tabs["analyse"], "a.wav", source=save(tmp_path / "a.wav", response), field="file")
    tabs["analyse"].perform("analyse", {})
    state = finish(tabs["analyse"])
    assert state["view"]["channel"] is None and state["answer"]["first"] == 1


def test_the_help_line_names_every_tab(tabs):
    (line,) = (line for line in run("--help").output.splitlines() if line.startswith("  app "))
    assert all(name in line.lower() for name in tabs)


@pytest.mark.parametrize("title", ["* Impulse Response data saved by REW V5.31", "* Kitchen"])
def test_a_rew_file_is_described_as_the_response_that_it_is(tmp_path, title):
    taps = room_response()[0].tolist()
    header = [f"{len(taps)} // Response length", "6.25E-5 // Sample interval (seconds)"]
    (tmp_path / "a.txt").write_text("\n".join([title, *header, "* Data start", *map(str, taps)]))
    details = analyse.file_details(tmp_path / "a.txt")
    assert details == "a.txt: an impulse response, 16000 Hz, 1.01 s"
