import numpy as np
import pytest
import torch
from support.decays import RATE, reverberate, syllables

from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.errors import InputError
from ddsp_dereverb.metrics import pesq_score, predicted_opinion, srmr, stoi_score

pesq, pystoi = pytest.importorskip("pesq"), pytest.importorskip("pystoi")
DRY = syllables()
WET = reverberate(DRY)


@pytest.mark.parametrize("rate", [16_000, 44_100])
def test_scores_are_those_of_the_libraries(rate):
    dry, wet = (resample(audio, RATE, rate) for audio in (DRY, 1e-5 * WET))
    pair = DRY.numpy(), WET.numpy()
    assert pesq_score(dry, wet, rate) == pytest.approx(pesq.pesq(RATE, *pair, "wb"), abs=0.03)
    for extended in (False, True):
        expected = pystoi.stoi(*pair, RATE, extended)
        assert stoi_score(dry, wet, rate, extended) == pytest.approx(expected, abs=0.01)


def test_long_speech_with_a_long_pause_is_scored_in_pieces():
    speech = syllables(20, 8000)
    long = torch.cat([speech, torch.zeros(30 * 8000), speech, speech])
    assert pesq_score(long, long, 8000) > 4.4
    assert stoi_score(long, long, 8000) > 0.99


@pytest.mark.parametrize("score", [pesq_score, stoi_score])
@pytest.mark.parametrize(
    ("reference", "estimate", "code"),
    [
        (DRY[:1000], WET[:1000], "too_short"),
        (DRY, 0 * WET, "silent"),
        (0 * DRY, WET, "silent"),
        (DRY, WET / 0, "not_finite"),
        (DRY, WET[1:], "bad_shape"),
    ],
)
def test_what_cannot_be_scored_has_a_reason(score, reference, estimate, code):
    with pytest.raises(InputError) as caught:
        score(reference, estimate, RATE)
    assert caught.value.code == code


def test_too_little_speech_is_no_dummy_value():
    blip = DRY * (torch.arange(len(DRY)) < 2000)
    with pytest.raises(InputError) as caught:
        stoi_score(blip, blip, RATE)
    assert caught.value.code == "too_short"


def test_estoi_leaves_the_global_generator_alone():
    np.random.seed(5)
    stoi_score(DRY, WET, RATE, extended=True)
    assert np.random.rand() == np.random.RandomState(5).rand()


@pytest.mark.parametrize("score", [srmr, predicted_opinion])
def test_what_is_no_row_of_sound_gets_no_score(score):
    row = torch.randn(16_000)
    wrong = {"bad_shape": row[None], "not_finite": row / 0, "silent": 0 * row, "too_short": row[:9]}
    for code, audio in wrong.items():
        with pytest.raises(InputError) as refusal:
            score(audio, 16_000)
        assert refusal.value.code == code
