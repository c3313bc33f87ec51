"""`evaluate` on a user's own files."""

import csv
import json
from pathlib import Path

import pytest
import torch
from support import rooms
from support.decays import save
from support.measuring import run, run_json
from support.rooms import RATE

from ddsp_dereverb.io import save_room

pytestmark = pytest.mark.usefixtures("elsewhere")
PAIRED = ["evaluate", "data=paired", "data.pairs=own"]


def pair(name, seconds=2, dry_suffix=".wav"):
    dry = rooms.voice(2)[:, : round(seconds * RATE)]
    save(Path(f"own/dry/{name}{dry_suffix}"), torch.nn.functional.pad(dry, (500, 0)), RATE)
    save(
        Path(f"own/reverberant/{name}.wav"),
        rooms.record(dry, rooms.taps())[:, : dry.shape[-1]],
        RATE,
    )


def test_every_file_is_scored_once_by_name_and_what_is_missing_is_counted():
    pair("a", dry_suffix=".aiff"), pair("brief", 0.3), pair("lone"), pair("spare")
    Path("own/dry/lone.wav").unlink()
    Path("own/reverberant/spare.wav").unlink()
    result = run(*PAIRED, "methods=[unprocessed]", "metrics=[si_sdr,stoi]", "run_dir=r", "--json")
    summary = json.loads(result.stdout)[0]["methods"]["unprocessed"]
    assert [(summary[x]["n"], summary[x]["missing"]) for x in ("si_sdr", "stoi")] == [
        (2, 1),
        (1, 2),
    ]
    rows = list(csv.DictReader(Path("r/items.csv").read_text().splitlines()))
    assert [Path(row["file"]).stem for row in rows] == ["a", "brief", "lone"]
    assert "too short" in rows[1]["reasons"] and "no dry version" in rows[2]["error"]
    assert "stoi is missing for 2 of 3" in Path("r/table.md").read_text()
    assert result.exit_code == 1 and "lone.wav" in result.stderr and "spare.wav" in result.stderr


def test_a_profile_serves_the_calibrated_methods():
    pair("a")
    save_room(rooms.profile(), "studio.room")
    settings = [*PAIRED, "methods=[inverse:untuned]", "metrics=[si_sdr]"]
    assert run(*settings).codes == ["needs_profile"]
    (result,) = run_json(*settings, "room=studio.room")
    assert result["items"][0]["si_sdr_gain"] > 5


def test_a_folder_without_dry_versions_gets_the_opinion_that_score_gives():
    pytest.importorskip("distillmos")
    pair("a")
    settings = [
        "evaluate",
        "data=recordings",
        "data.folder=own/reverberant",
        "methods=[unprocessed]",
    ]
    (item,) = run_json(*settings)[0]["items"]
    (scored,) = run_json("score", item["file"], "--excerpt", "0")
    assert 1 < item["mos"] < 5 and item["mos"] == pytest.approx(scored["mos"])
    assert item["srmr"] == pytest.approx(scored["srmr"])
    assert run(*settings, "metrics=[pesq]").codes == ["needs_dry"]
