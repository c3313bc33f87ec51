import numpy as np
import pytest

from ddsp_dereverb.io.containers.timeline import Clock, Timeline

RATE, FRAME = 8000, 160


def placed(stamps, has_picture=True):
    """Frames that hold their own number, counted from 1."""
    timeline = Timeline(RATE, has_picture)
    frames = ((stamp, np.full((FRAME, 1), at + 1.0)) for at, stamp in enumerate(stamps))
    return np.concatenate(list(timeline.place(frames)))[:, 0], timeline


def even(count):
    return np.arange(count) * FRAME / RATE


@pytest.mark.parametrize("has_picture", [False, True])
def test_jitter_is_no_hole(has_picture):
    jitter = np.r_[0, np.random.default_rng(0).uniform(-0.015, 0.015, 999)]
    samples, timeline = placed(even(1000) + jitter, has_picture)
    assert (len(samples), timeline.holes, timeline.cuts) == (1000 * FRAME, [], [])


def test_one_lost_packet_is_a_hole():
    samples, timeline = placed(np.delete(even(100), 50))
    assert timeline.holes == [(1.0, 0.02)] and not samples[8000:8160].any()


@pytest.mark.parametrize("speed", [0.999, 1.001])
def test_drift_follows_the_picture_without_a_gap(speed):
    samples, _ = placed(speed * even(5000))
    assert samples.all() and len(samples) / RATE == pytest.approx(100 * speed, abs=0.025)
    assert len(placed(speed * even(5000), has_picture=False)[0]) == 5000 * FRAME


def test_sound_before_the_picture_is_cut():
    samples, timeline = placed(even(100) - 0.5)
    assert (samples[0], len(samples), timeline.cuts) == (26, 75 * FRAME, [(0, 0.5)])


@pytest.mark.parametrize("jump", [-5, 500])
def test_streams_share_the_reset_of_a_broadcasts_clock(jump):
    clock = Clock(is_broadcast=True)
    assert [clock.offset(stream, 7, 1) for stream in (0, 1)] == [0, 0]
    assert clock.offset(0, 8 + jump, 1) == clock.offset(1, 8.2 + jump, 1) == -jump
