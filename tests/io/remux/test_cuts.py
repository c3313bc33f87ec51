"""What an edit list hides stays hidden, and what it plays stays in time."""

import av
import numpy as np
import pytest
from support.audio_files import StandInDereverb, run
from support.media import RATE, delay, edited, encode, packets_of, pictures_of, sound

from ddsp_dereverb.io import read_audio

pytestmark = pytest.mark.filterwarnings("ignore::ddsp_dereverb.io.AudioWarning")
SOUND, OTHER = sound(5), sound(5, seed=1)
REORDERED = {"options": {"x264-params": "keyint=10:bframes=2:b-adapt=0:scenecut=0"}}
SPANS = {
    "end": [(0, 1.4)],
    "both ends": [(2.12, 3.4)],
    "middle": [(0, 0.6), (4.12, 4.8)],
    "reordered": [(3, 3.6), (0.52, 1.2), (3, 3.6)],
    "late": [(None, 0.4), (1, 2)],
}


def film(path, spans, codec="aac", picture="libx264", coding=REORDERED, **extras):
    content = encode("mov", codec, SOUND, picture=picture, coding=coding, **extras)
    path.write_bytes(edited(content, spans))
    return path


def played(samples, spans):
    return np.concatenate(
        [samples[round(a * RATE) : round(b * RATE)] for a, b in spans if a is not None]
    )


def heard(path, **options):
    return read_audio(path, **options)[0][0].numpy()


def copied(source, output):
    (result,) = run(source, output, StandInDereverb(lambda audio, _: audio))
    assert result.error is None
    return output


@pytest.mark.parametrize("spans", SPANS.values(), ids=SPANS)
@pytest.mark.parametrize(("codec", "name"), [("aac", "b.mp4"), ("pcm_s16le", "b.mov")])
def test_a_cut_film_plays_as_before(tmp_path, spans, codec, name):
    source = film(tmp_path / "a.mov", spans, codec, other=OTHER, tags={"timecode": "01:00:00:00"})
    output = copied(source, tmp_path / name)
    assert pictures_of(output) == pictures_of(source)
    for track, samples in ((1, OTHER), (2, SOUND)):
        due = played(samples, spans)
        assert np.std(heard(output, track=track)[: len(due)] - due) < 0.25 * due.std()
    with av.open(str(output)) as written:
        assert written.duration / av.time_base == pytest.approx(len(due) / RATE, abs=0.03)


@pytest.mark.parametrize("picture", ["libx264", "mpeg4"])
def test_a_film_that_starts_long_after_a_key_frame_plays_as_before(tmp_path, picture):
    coding = {
        "gop_size": 250,
        "options": {"sc_threshold": "1000000000", "x264-params": "scenecut=0"},
    }
    source = film(tmp_path / "a.mov", [(3, 4.4)], picture=picture, coding=coding, other=OTHER)
    assert pictures_of(copied(source, tmp_path / "b.mp4")) == pictures_of(source)


@pytest.mark.parametrize("spans", SPANS.values(), ids=SPANS)
def test_sound_is_cut_to_the_sample(tmp_path, spans):
    source = film(tmp_path / "a.mov", spans, "alac")
    np.testing.assert_allclose(heard(source), played(SOUND, spans), atol=1e-4)


def test_a_fragmented_film_with_an_open_ended_edit_keeps_its_last_frames(tmp_path):
    options = {"movflags": "frag_keyframe+empty_moov+delay_moov"}
    source = film(tmp_path / "a.mov", [(0, 0)], options=options)
    content = source.read_bytes()
    start = content.index(b"elst") + 16  # of the picture's one edit, in 12800ths of a second
    later = int.from_bytes(content[start : start + 4]) + 12800
    source.write_bytes(content[:start] + later.to_bytes(4) + content[start + 4 :])
    assert len(pictures_of(copied(source, tmp_path / "b.mov"))) == 100


def test_a_pause_between_edits_is_silent(tmp_path):
    source = film(tmp_path / "a.mov", [(1, 2), (None, 0.4), (3, 4)], "pcm_s16le")
    samples = heard(copied(source, tmp_path / "b.mov"))
    assert not samples[RATE : round(1.4 * RATE)].any()
    assert delay(samples, SOUND, 3.2) == pytest.approx(-1.6)


def test_footage_far_from_any_cut_is_not_in_the_file(tmp_path):
    whole = packets_of(film(tmp_path / "whole.mov", [(0, 5)]), video=0)
    output = copied(film(tmp_path / "a.mov", SPANS["middle"]), tmp_path / "b.mov")
    assert all(packet in output.read_bytes() for packet in whole[:15])
    assert not any(packet in output.read_bytes() for packet in whole[50:90:10])


@pytest.mark.parametrize(
    ("spans", "coding"), [("end", {}), ("middle", {"gop_size": 1}), ("reordered", {"gop_size": 1})]
)
def test_without_an_edit_list_hidden_frames_are_left_out(tmp_path, spans, coding):
    source = film(tmp_path / "a.mov", SPANS[spans], picture="mpeg4", coding=coding, other=OTHER)
    output = copied(source, tmp_path / "b.mkv")
    assert pictures_of(output) == pictures_of(source)
    assert abs(len(heard(output, track=1)) - len(played(OTHER, SPANS[spans]))) < 0.06 * RATE


@pytest.mark.parametrize("name", ["b.mkv", "b.ts"])
def test_a_cut_that_needs_an_edit_list_is_refused_at_once(tmp_path, name):
    source, model = film(tmp_path / "a.mov", SPANS["both ends"]), StandInDereverb()
    (result,) = run(source, tmp_path / name, model)
    assert result.error.code == "edit_list" and model.shapes == []


@pytest.mark.parametrize(("start", "code"), [(0, None), (2, "edit_list")])
def test_ordered_chapters_that_cut_are_refused(tmp_path, start, code):
    extras = {"chapters": {start: "One"}, "options": {"write_crc32": "0"}}
    content = encode("matroska", "flac", SOUND, picture="mpeg4", **extras)
    default_edition, ordered_edition = b"\x45\xdb\x81\1", b"\x45\xdd\x81\1"
    (tmp_path / "a.mkv").write_bytes(content.replace(default_edition, ordered_edition, 1))
    (result,) = run(tmp_path / "a.mkv", tmp_path / "b.mkv")
    assert (result.error and result.error.code) == code
