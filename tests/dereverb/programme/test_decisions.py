import itertools

import numpy as np
import pytest
import torch

from ddsp_dereverb.dereverb.programme.music import find_music
from ddsp_dereverb.dereverb.programme.plan import Track, Wishes, talker_gains
from ddsp_dereverb.dereverb.programme.timeline import Timeline, by_sample, cheapest_path

# The odds of music and of speech, and the powers of what is heard, of the voice and of the noise.
TUNE, DOUBTFUL, NOISE = (5, -5, 1, 0, 1), (-0.5, -0.5, 1, 0, 1), (-5, -5, 0.1, 0, 0.1)
TALK, OVER_A_BED, HIDDEN_BED = (-5, 5, 1, 1, 1e-5), (3, 5, 1, 1, 0.05), (-2, 5, 1, 1, 0.01)
RAP = (4, 3, 1, 0.5, 0.5)


def timeline(*stretches):
    rows = [np.tile(np.array(row, float)[:, None], round(10 * span)) for row, span in stretches]
    return Timeline(*np.concatenate(rows, 1))


def shares(mark, treatment, *stretches):
    """How much of each (row, seconds) has that mark, to the nearest whole."""
    marked = getattr(find_music(timeline(*stretches), treatment), mark)
    edges = np.cumsum([round(10 * span) for _, span in stretches])[:-1]
    return [round(part.mean()) for part in np.split(marked, edges)]


def test_the_cheapest_path_is_the_cheapest_of_all():
    rng = np.random.default_rng(0)
    costs, changes, tolls = rng.random((6, 3)), rng.random((3, 3)), rng.random(6)

    def cost(path):
        return costs[range(6), path].sum() + tolls[1:] @ changes[path[1:], path[:-1]]

    best = min(map(list, itertools.product(range(3), repeat=6)), key=cost)
    assert cheapest_path(costs, changes, tolls).tolist() == best


def test_sure_music_carries_doubtful_passages_and_ends_at_talk_or_noise():
    show = (TUNE, 3), (DOUBTFUL, 2), (TUNE, 2), (TALK, 4), (NOISE, 3)
    assert shares("kept", "auto", *show) == shares("alone", "auto", *show) == [1, 1, 1, 0, 0]
    assert shares("kept", "auto", (NOISE, 3), (TUNE, 0.5), (NOISE, 3)) == [0, 0, 0]


def test_a_piece_that_stands_alone_once_is_kept_under_the_talk_too():
    show = (TUNE, 3), (OVER_A_BED, 60), (HIDDEN_BED, 10), (OVER_A_BED, 5), (TALK, 10)
    assert shares("kept", "auto", *show) == [1, 1, 1, 1, 0]
    assert shares("alone", "auto", *show) == [1, 0, 0, 0, 0]
    assert shares("lowered", "lower", *show) == [1, 1, 1, 1, 0]


def test_music_that_never_stands_alone_is_lowered_unless_asked_for():
    show = (OVER_A_BED, 8), (TUNE, 0.8), (OVER_A_BED, 8)
    assert shares("lowered", "auto", *show) == shares("kept", "keep", *show) == [1, 1, 1]


@pytest.mark.parametrize(("odds", "seconds"), [(-3.2, 5), (-2.4, 7)])
def test_a_hissy_guest_between_two_pieces_is_no_bed(odds, seconds):
    hissy = (odds, 5, 1, 1, 0.03)
    assert shares("kept", "auto", (TUNE, 5), (hissy, seconds), (TUNE, 5)) == [1, 0, 1]


def test_a_voice_no_louder_than_its_band_is_part_of_the_song():
    assert shares("alone", "auto", (TALK, 5), (RAP, 12), (TALK, 5)) == [0, 1, 0]


def test_noisy_talk_between_two_songs_is_no_bed_and_nor_is_its_last_pause():
    link, pause = (-0.5, 5, 1, 1, 0.06), (2, -1, 0.06, 0, 0.06)
    assert shares("kept", "auto", (TUNE, 5), (link, 6), (pause, 1), (TUNE, 5)) == [1, 0, 0, 1]


def test_a_treatment_changes_in_a_pause_and_not_in_a_phrase():
    radio, fading, pause = (5, -5, 0.01, 0, 0.01), (-3, 5, 1, 1, 0.01), (-3, 1, 0.01, 0, 0.01)
    show = (radio, 3), ((2, 5, 1, 1, 0.01), 20), (fading, 1.5), (pause, 1), (fading, 20)
    kept = find_music(timeline(*show), "auto").kept
    assert kept[:243].all() and not kept[257:].any()


APPLAUSE, QUIET = (-5, -5, 0.5, 0, 0.5), (-5, -5, 1e-5, 0, 1e-5)
NOISY_TALK = (-5, 5, 1.2, 1, 0.2)


def planned(*stretches, **wishes):
    rows = np.stack(timeline(*stretches))
    return Track(rows, rows.shape[1], Wishes(**wishes))


@pytest.mark.parametrize(
    ("before", "sound", "seconds", "after", "kept", "lowered"),
    [
        (TALK, APPLAUSE, 1, TALK, 1, 0),
        (TALK, (-5, 1, 0.5, 0.2, 0.2), 3, TALK, 1, 0),
        (TALK, (1, -1, 1, 0.9, 0.02), 1.2, TALK, 1, 0),
        (TALK, APPLAUSE, 0.3, TALK, 0, 1),
        (TALK, (-5, -5, 0.005, 0, 0.005), 3, TALK, 0, 0),
        (TALK, (-5, 2, 0.5, 0.01, 1e-4), 3, TALK, 0, 0),
        (TALK, APPLAUSE, 3, NOISY_TALK, 0, 0),
        (QUIET, APPLAUSE, 3, QUIET, 0, 0),
    ],
    ids=[
        "applause",
        "laughter",
        "song",
        "knock",
        "faint",
        "a hall's tail",
        "a guest's noise",
        "no talk",
    ],
)
def test_a_sound_is_kept_if_it_stands_alone_near_the_talks_level(
    before, sound, seconds, after, kept, lowered
):
    show, at = ((before, 4), (sound, seconds), (after, 4)), slice(40, 40 + round(10 * seconds))
    track = planned(*show)
    assert (track.sounds.kept[at] == kept).all() and (track.sounds.lowered[at] == lowered).all()
    assert (track.curves[2, at] == kept).all() and not track.curves[2, :38].any()
    for wishes in ({"music": "lower"}, {"rulings": [(4, 5, "lowered")]}):
        assert not planned(*show, **wishes).curves[2].any()


@pytest.mark.parametrize("wishes", [{"music": "lower"}, {"rulings": [(6, 7, "lowered")]}])
def test_a_song_that_is_lowered_takes_its_singer_along(wishes):
    show = (TALK, 5), ((5, -4, 1, 0.6, 0.3), 8), (TALK, 5)
    talk, _, untouched, _ = planned(*show, noise_gain=0.03, **wishes).curves
    assert not planned(*show, **wishes).sounds.playing.any()
    assert not talk[52:128].any() and untouched[52:128] == pytest.approx(0.03)
    assert (talk[:48] == 1).all() and (talk[132:] == 1).all()


def test_a_faint_talker_gets_back_what_she_lost_too():
    rows = np.stack(turns(0, 6, 0))
    rows[2:, 60:120] /= 40
    gains = 20 * np.log10(talker_gains(Timeline(*rows), np.ones(180, bool), 0))
    assert gains[90] - gains[30] == pytest.approx(6, abs=1)


def turns(*losses_db):
    """Talkers of 6 s each at one level, who lose that much, with pauses between their words."""
    rng = np.random.default_rng(0)
    heard = rng.random(60 * len(losses_db)) * (np.arange(60 * len(losses_db)) % 10 < 7)
    lost = np.repeat(losses_db, 60) + rng.normal(0, 2, len(heard))
    return Timeline(*np.zeros((2, len(heard))), heard + 1e-4, heard / 10 ** (lost / 10), 0 * heard)


def test_each_talker_gets_back_what_she_lost():
    gains = 20 * np.log10(talker_gains(turns(0, 6, 0), np.ones(180, bool), 0))
    assert len(set(gains)) <= 3
    assert gains[90] - gains[[30, 150]] == pytest.approx(6, abs=0.8)


@pytest.mark.parametrize(("losses", "room_gain"), [((4, 4, 4), 0), ((0, 6, 0), 1)])
def test_one_talker_or_a_room_that_stays_needs_no_gains(losses, room_gain):
    gains = talker_gains(turns(*losses), np.ones(180, bool), room_gain)
    assert gains == pytest.approx(1)


def test_only_low_pauses_and_quick_ends_make_a_take_dry_and_quiet():
    def take(db_per_step, floor_db):
        level = 10 ** (-db_per_step * (np.arange(200) % 20 - 8).clip(0) / 10) + 10 ** (
            floor_db / 10
        )
        return Timeline(*np.tile(level, (5, 1)))

    found = [take(*each).is_dry_and_quiet for each in ((30, -60), (8, -60), (30, -25))]
    assert found == [True, False, False]


@pytest.mark.parametrize("rate", [8000, 11_025, 22_051, 44_102])
def test_curves_reach_each_sample_alike_however_the_sound_is_cut(rate):
    curve = np.random.default_rng(0).random(21)
    expected = np.interp(np.arange(2 * rate + 77) / rate, np.arange(21) / 10, curve)
    parts = [
        by_sample(curve, torch.zeros(stop - start, dtype=torch.float64), rate, start)
        for start, stop in itertools.pairwise([0, 1234, rate, len(expected)])
    ]
    assert torch.cat(parts).numpy() == pytest.approx(expected)
