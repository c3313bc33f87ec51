"""Which files are found, where they go, and what is never replaced."""

from pathlib import Path

import pytest
from support.audio_files import StandInDereverb, form, noise, refused, run, save, tree, warned

from ddsp_dereverb.errors import InputError
from ddsp_dereverb.io import find_audio

NAMES = ["a.wav", "day [1]/B.WAV", "day [1]/deep/c.flac"]


@pytest.fixture(autouse=True)
def takes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in [*NAMES, "._a.wav", ".Trash/d.wav"]:
        save(Path("in", name))
    Path("in/notes.txt").write_text("windy")


def statuses(results):
    return [result.status for result in results]


def test_files_folders_and_patterns_are_found_once(tmp_path):
    everything = [Path("in", name) for name in NAMES]
    assert find_audio(["in", tmp_path / "in/a.wav"]) == find_audio(["in/*"]) == everything
    assert find_audio(["in/**/*.flac"]) == find_audio(["in/day [1]/*/?.flac"]) == everything[2:]
    assert find_audio(["in/day [1]/B.WAV"]) == everything[1:2]
    with refused("no_audio_files"):
        find_audio(["*.mp3"])


@pytest.mark.parametrize("inputs", ["in", "in/**/*"])
def test_tree_is_kept(inputs):
    run(inputs, "out")
    assert tree("out") == NAMES


def test_single_file_can_be_given_a_name():
    run("in/a.wav", "new/b.flac")
    assert form("new/b.flac")[0] == "FLAC"
    for inputs, output, options in [
        ("in", "b.wav", {}),
        ("in/a.wav", "b.wav", {"format": "ogg"}),
        ("in/a.wav", "b.wma", {}),
        ("in", "in/notes.txt", {}),
    ]:
        with pytest.raises(InputError):
            run(inputs, output, **options)


@pytest.mark.parametrize("other", ["elsewhere/a.wav", "in/a.mp3"])
def test_two_inputs_for_one_output_stop_the_run_before_any_work(other):
    with pytest.raises(InputError) as raised:
        run(["in/day [1]", "in/a.wav", save(Path(other))], "out", overwrite=True)
    assert raised.value.code == "same_output"
    assert not Path("out").exists()


def test_names_that_differ_in_case_clash_where_the_disk_ignores_it(monkeypatch):
    monkeypatch.setattr("ddsp_dereverb.batches.plan._ignores_case", lambda _: True)
    with pytest.raises(InputError) as raised:
        run(["in/a.wav", save(Path("elsewhere/A.wav"))], "out")
    assert raised.value.code == "same_output"


@pytest.mark.parametrize(
    ("inputs", "output"), [("in", "in"), ("in/a.wav", "in/../in/a.wav"), ("in", "link")]
)
def test_input_is_never_overwritten(inputs, output):
    Path("link").symlink_to("in")
    before = Path("in/a.wav").read_bytes()
    assert all(result.error.code == "is_input" for result in run(inputs, output, overwrite=True))
    assert Path("in/a.wav").read_bytes() == before


def test_existing_output_needs_overwrite_and_resume_skips_it():
    run("in/a.wav", "out")
    first = Path("out/a.wav").stat().st_ino
    assert run("in/a.wav", "out")[0].error.code == "exists"
    model = StandInDereverb()
    assert statuses(run("in", "out", model, resume=True)) == ["skipped", "done", "done"]
    assert (len(model.shapes), Path("out/a.wav").stat().st_ino) == (2, first)
    assert statuses(run("in/a.wav", "out", overwrite=True)) == ["done"]
    assert Path("out/a.wav").stat().st_ino != first


def test_resume_does_not_take_any_file_for_finished():
    save(Path("out/a.wav"), noise(0.2))
    assert run("in", "out", resume=True)[0].error.code == "exists"
    assert statuses(run("in", "out", resume=True, overwrite=True)) == ["done", "skipped", "skipped"]


def test_output_folder_inside_the_input_is_not_read_back():
    for _ in range(2):
        assert statuses(run("in", "in/clean", overwrite=True)) == ["done"] * 3
    assert tree("in/clean") == NAMES


def test_originals_in_a_nested_output_folder_are_safe():
    original = save(Path("in/day [1]/a.wav"), noise(seed=1))
    before = original.read_bytes()
    with warned("in_output_folder"):
        (result,) = run("in", "in/day [1]", overwrite=True)
    assert result.error.code == "is_input"
    assert original.read_bytes() == before


def test_ranks_share_the_files_whatever_is_finished_already():
    shares = [run("in", "in/out", rank=rank, world_size=2, resume=True) for rank in (0, 1)]
    assert [statuses(share) for share in shares] == [["done", "done"], ["done"]]
    assert tree("in/out") == NAMES


@pytest.mark.parametrize("pattern", ["in/**", "in/**/*", "in/**/**/*.*"])
def test_a_pattern_does_not_follow_links_in_circles(pattern):
    save(Path("outside.wav"))
    for link, goal in {"0": ".", "1": ".", "up": "..", "day [1]/back": "..", "x": "x"}.items():
        Path("in", link).symlink_to(goal)
    assert find_audio([pattern]) == [Path("in", name) for name in NAMES]
    assert find_audio(["in/**/*.wav"]) == [Path("in/a.wav")]


def test_a_pattern_follows_a_link_to_another_folder_once():
    save(Path("card/e.wav"))
    for link, goal in {"in/card": "../card", "in/same": "../card", "card/in": "../in"}.items():
        Path(link).symlink_to(goal)
    assert find_audio(["in/**/*.wav"]) == [Path("in/a.wav"), Path("in/card/e.wav")]
    assert find_audio(["i*/.Trash/*", "in/._*"]) == [Path("in/.Trash/d.wav"), Path("in/._a.wav")]


@pytest.mark.parametrize(
    ("path", "words"), [("loop/b.wav", "symbolic links"), (300 * "b" + ".wav", "too long")]
)
def test_a_path_that_leads_nowhere_costs_no_other_file(path, words):
    Path("loop").symlink_to("loop")
    bad, good = run([path, "in/a.wav"], "out")
    assert words in str(bad.error) and good.status == "done"
    assert find_audio([path, "in/a.wav"]) == [Path(path), Path("in/a.wav")]


def test_an_output_that_cannot_be_named_is_refused_before_any_work():
    Path("out").mkdir()
    Path("out/day [1]").symlink_to("day [1]")
    save(Path("in", 251 * "z" + ".wav"))
    results = run("in", "out", model := StandInDereverb(), format="flac")
    codes = [result.error and result.error.code for result in results]
    assert (codes, len(model.shapes)) == ([None, "bad_output", "bad_output", "name_too_long"], 1)


@pytest.mark.parametrize("kind", ["flac", "mp3", "ogg", "opus", "wav", "aiff", "caf", "w64"])
def test_resume_does_not_take_part_of_a_file_for_finished(kind):
    source = save(Path("long.wav"), noise(8))
    (output,) = run(source, "out", format=kind)[0].outputs
    assert statuses(run(source, "out", format=kind, resume=True)) == ["skipped"]
    whole = output.read_bytes()
    output.write_bytes(whole[: round(0.97 * len(whole))])
    assert statuses(run(source, "out", format=kind, resume=True, overwrite=True)) == ["done"]


def test_resume_does_not_take_a_flac_that_ends_in_zeros_for_finished():
    source = save(Path("long.flac"), noise(20))
    whole = (output := run(source, "out")[0].outputs[0]).read_bytes()
    output.write_bytes(whole[: len(whole) // 2].ljust(len(whole), b"\0"))
    assert statuses(run(source, "out", resume=True)) == ["done"]
    assert output.read_bytes() == whole


@pytest.mark.parametrize("kind", ["mp3", "caf", "w64", "ogg", "opus", "aiff", "wav"])
@pytest.mark.parametrize("by_name", [False, True])
def test_resume_knows_its_results_beside_the_inputs(kind, by_name):
    for name, expected in {"a": ["done"], "b": ["skipped", "done"]}.items():
        save(Path(f"here/{name}.flac"))
        inputs = sorted(Path("here").iterdir()) if by_name else "here"
        assert statuses(run(inputs, "here", format=kind, resume=True)) == expected
    assert form(f"here/a.{kind}")[2:] == form("here/a.flac")[2:]


def test_a_namesake_that_is_not_ours_is_not_taken_for_a_result():
    save(Path("in/a.mp3"))
    with pytest.raises(InputError) as raised:
        run("in", "in", format="mp3", resume=True)
    assert raised.value.code == "same_output"
