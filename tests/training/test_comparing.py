"""Paired differences, metrics of one's own, and word errors in `evaluate`."""

import json
from pathlib import Path

import pytest
from scipy import stats
from support.decays import save
from support.measuring import run, run_json
from support.speech import RATE, WHISPER, fetched, spoken

pytestmark = pytest.mark.usefixtures("elsewhere")
SMALL = ["evaluate", "scenes=4", "data.rate=8000", "data.seconds=1.5", "methods=[unprocessed]"]
METRICS = """
class Seconds:
    needs_target = False

    def __init__(self, scale):
        self.scale = scale

    def __call__(self, estimate, target, rate):
        return self.scale * estimate.zero_().shape[2] / rate


def change(estimate, target, rate, heard):
    return (estimate - heard).abs().max()


def wordy(estimate, target, rate):
    return "good"
"""


@pytest.fixture(autouse=True)
def more_code(elsewhere):
    Path("mine.py").write_text(Path("mine.py").read_text() + METRICS)


def test_differences_from_a_baseline_are_those_of_a_paired_t_test():
    settings = [*SMALL, "methods=[mar]", "baseline=inverse:untuned", "metrics=[si_sdr]"]
    (result,) = run_json(*settings, "run_dir=r")
    ours, base = (
        [row["si_sdr"] for row in result["items"] if row["method"] == name]
        for name in ("mar", "inverse:untuned")
    )
    low, high = stats.ttest_rel(ours, base).confidence_interval()
    found = result["methods"]["mar"]["si_sdr_difference"]
    assert (found["mean"] - found["ci95"], found["mean"] + found["ci95"]) == pytest.approx(
        (low, high)
    )
    last = Path("r/table.md").read_text().partition("minus that of inverse:untuned")[2]
    assert f"{found['mean']:+.3f} ± {found['ci95']:.3f}" in last
    assert "si_sdr_difference" in Path("r/items.csv").read_text()


def test_classes_functions_and_losses_are_metrics():
    own = [
        "{twice:{_target_:mine.Seconds,scale:2}}",
        "{_target_:mine.change,_partial_:true}",
        "{loss:{_target_:ddsp_dereverb.metrics.losses.SISDRLoss}}",
    ]
    (result,) = run_json(*SMALL, "scenes=1", f"metrics=[{','.join(own)},si_sdr]")
    (row,) = result["items"]
    assert (row["twice"], row["change"]) == (3, 0)
    assert row["loss"] == pytest.approx(-row["si_sdr"], abs=0.1)


@pytest.mark.parametrize(
    ("setting", "code"),
    [
        ("baseline=best", "bad_setting"),
        ("metrics=[pesk]", "bad_setting"),
        ("metrics=[{_target_:mine.Net}]", "not_a_metric"),
        ("metrics=[{_target_:mine.Gone}]", "missing_code"),
        ("metrics=[{time:{_target_:mine.Seconds,scale:1}}]", "bad_setting"),
        ("metrics=[pesq,{pesq:{_target_:mine.Seconds,scale:1}}]", "bad_setting"),
    ],
)
def test_mistakes_get_one_line(setting, code):
    result = run(*SMALL, setting)
    assert result.exit_code == 1 and result.codes == [code] and len(result.stderr.splitlines()) == 1


def test_a_metric_that_gives_no_number_is_missing_with_that_reason():
    (result,) = run_json(*SMALL, "scenes=1", "metrics=[{_target_:mine.wordy,_partial_:true}]")
    assert "gave no number" in result["items"][0]["reasons"]


def test_word_errors_are_pooled_over_a_manifests_transcripts():
    name = f"wer:{fetched(WHISPER)}@en"
    texts = {"good morning": "good evening", "the children went home after school": None}
    with Path("said.jsonl").open("w") as file:
        for said, written in texts.items():
            save(Path(f"said/{said}.wav"), spoken(said), RATE)
            line = {"audio_filepath": f"said/{said}.wav", "text": written or said}
            print(json.dumps(line), file=file)
    settings = ["evaluate", "data=recordings", "methods=[unprocessed]", f"metrics=[{name}]"]
    (result,) = run_json(*settings, "data.folder=said.jsonl")
    assert [row[name] for row in result["items"]] == [50, 0]
    assert result["methods"]["unprocessed"][name]["mean"] == 100 / 8
    assert run(*settings, "data.folder=said").codes == ["needs_dry"]
