from functools import partial

import pytest
import torch
from support.decays import RATE, noise, reverberate, syllables
from torch.nn.functional import pad

from ddsp_dereverb.errors import InputError
from ddsp_dereverb.metrics import align, si_sdr, si_sir_sar, spectral_distance
from ddsp_dereverb.metrics.intrusive import find_delay


@pytest.mark.parametrize("delay", [-900, 0, 1, 20_000])
def test_the_delay_is_that_of_the_direct_sound(delay):
    dry = syllables()
    assert find_delay(dry, -1e-6 * pad(reverberate(dry), (delay, 0)), RATE) == delay


def test_rows_are_aligned_one_by_one_at_any_length():
    reference = noise(2, 70_000)
    late, early = pad(reference[0], (50, 0)), pad(reference[1], (-30, 80))
    aligned = align(reference, torch.stack([late, early]), 1000)
    torch.testing.assert_close(aligned[:, 30:], reference[:, 30:])


def test_si_sdr_matches_torchmetrics_at_any_level():
    audio = pytest.importorskip("torchmetrics.functional.audio")
    reference = noise(2, 3, 4000)
    estimate = reference + 0.3 * noise(2, 3, 4000, seed=1)
    expected = audio.scale_invariant_signal_distortion_ratio(estimate, reference)
    torch.testing.assert_close(si_sdr(1e-12 * reference, -1e9 * estimate), expected)


def test_interference_and_artefacts_are_told_apart():
    target, interference, artefact = noise(3, 100_000)
    estimate = target + 0.1 * interference + 0.01 * artefact
    sir, sar = si_sir_sar(target, interference, estimate)
    assert (sir.item(), sar.item()) == pytest.approx((20, 40), abs=0.1)
    combined = -10 * (10 ** (-sir / 10) + 10 ** (-sar / 10)).log10()
    torch.testing.assert_close(si_sdr(target, estimate), combined)


def test_spectral_distance_ignores_level_and_grows_with_reverberation():
    dry = syllables()
    assert spectral_distance(dry, 1e-4 * dry, RATE) < 1e-3
    little, much = (spectral_distance(dry, reverberate(dry, t60), RATE, 500) for t60 in (0.2, 1))
    assert 1 < little < much


@pytest.mark.parametrize("measure", [si_sdr, lambda x, y: spectral_distance(x, y, 1000)])
def test_gradients(measure):
    reference, estimate = noise(2, 100).double()
    assert torch.autograd.gradcheck(measure, (reference, estimate.requires_grad_()), fast_mode=True)
    silence = torch.zeros(100, requires_grad=True)
    (measure(reference.float(), silence) + measure(silence, silence)).backward()
    assert silence.grad.isfinite().all()


@pytest.mark.parametrize("other", [torch.ones(1), torch.ones(799), torch.ones(800).numpy()])
def test_signals_that_cannot_be_compared_are_refused(other):
    audio = torch.ones(800)
    for score in (si_sdr, partial(si_sir_sar, audio), partial(spectral_distance, rate=8000)):
        with pytest.raises(InputError) as refusal:
            score(audio, other)
        assert refusal.value.code == "bad_shape"
