import numpy as np
import pytest
import torch
from support import rooms
from support.rooms import RATE, doubles, record, sweep, taps, voice

from ddsp_dereverb import Dereverb, Room
from ddsp_dereverb.dereverb import BinT60, DecayedDeconvolution, SpectralDivision
from ddsp_dereverb.dereverb.deconvolution import Calibration
from ddsp_dereverb.dsp.convolution import convolve
from ddsp_dereverb.dsp.sweeps import linear_chirp
from ddsp_dereverb.metrics.losses import SISDRLoss


def hann(size):
    return 0.5 - 0.5 * np.cos(2 * np.pi * np.arange(size) / size)


def analyse(x, size, hop):
    x = np.pad(x, (size // 2, size + hop))
    starts = range(0, len(x) - size // 2 - size - hop + hop, hop)
    return np.array([np.fft.rfft(x[start : start + size] * hann(size)) for start in starts]).T


def synthesise(spectrum, size, hop, length):
    """Equations 17 and 18."""
    total, weight = np.zeros((2, spectrum.shape[1] * hop + size))
    for index, frame in enumerate(spectrum.T):
        total[index * hop :][:size] += np.fft.irfft(frame, size) * hann(size)
        weight[index * hop :][:size] += hann(size) ** 2
    return total[size // 2 :][:length] / weight[size // 2 :][:length]


def literal_chain(z, y, x, frame, overall):
    """Ciba's equations 5 to 19 one by one, at 6 kHz, where frames are 256 samples and hops 64."""

    def cepstrum(signal):
        return np.fft.ifft(np.log(np.abs(np.fft.fft(signal)))).real

    starts = range(0, len(x) - frame + 1, frame // 2)
    differences = [cepstrum(y[s : s + frame]) - cepstrum(x[s : s + frame]) for s in starts]
    h = np.mean([np.fft.ifft(np.exp(np.fft.fft(c))).real for c in differences], 0)[: frame // 2]
    h /= np.abs(h).max()

    def t60(signal):
        times = []
        for density in np.abs(analyse(signal, 256, 64)) ** 2:
            energy = np.array([density[n:].sum() for n in range(len(density) + 1)]) / density.sum()
            n = np.flatnonzero(energy < 0.001)[0]
            times.append((n - (0.001 - energy[n]) / (energy[n - 1] - energy[n])) * 64 / 6000)
        return np.array(times)

    spectrum = analyse(h, 256, 64)
    tau = np.arange(spectrum.shape[1]) * 64 / 6000
    h = synthesise(spectrum * np.exp(-tau / (t60(y) / t60(x))[:, None]), 256, 64, len(h))
    h *= np.exp(-overall * np.arange(len(h)) / 6000)
    size = len(h)
    dry = synthesise(analyse(z, size, size // 2) / np.fft.rfft(h)[:, None], size, size // 2, len(z))
    return dry * np.sqrt(np.mean(z**2) / np.mean(dry**2))


def test_the_cepstral_chain_matches_its_equations():
    played = linear_chirp(6000, 1.0, 1, 3000, torch.float64).repeat(1, 3)
    response = 0.03 * doubles(1, 900) * torch.exp(-torch.arange(900) / 200)
    response[0, 0] = 1
    recorded = convolve(played, response)[:, : played.shape[-1]]
    take = convolve(0.05 * doubles(1, 9000, seed=1), response)
    chain = DecayedDeconvolution("cepstral", epsilon=1e-12, overall_decay=2, frame=1.0).double()
    expected = literal_chain(*(x[0].numpy() for x in (take, recorded, played)), 6000, overall=2)
    found = chain(take, 6000, recorded, played)[0].detach()
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


def test_bin_t60_of_an_ideal_decay():
    time = torch.arange(2 * RATE) / RATE
    tone = torch.sin(2 * torch.pi * 1000 * time) * 10 ** (-3 * time / 0.8)
    assert float(BinT60()(tone, RATE)[round(1000 * 0.0425)]) == pytest.approx(0.4, abs=0.02)


@pytest.mark.parametrize("kind", ["cepstral", "complex"])
def test_the_curves_and_the_signals_get_correct_gradients(kind):
    chain = DecayedDeconvolution(kind, decay=0.1, epsilon=0.01, overall_decay=1, frame=0.2).double()
    played = doubles(1, 400)
    recorded = convolve(played, torch.tensor([[1, 0, 0.2, -0.1]]))[:, :400] + 0.01 * doubles(
        1, 400, seed=2
    )
    names, values = zip(*chain.named_parameters(), strict=True)

    def output(take, recorded, *values):
        parameters = dict(zip(names, values, strict=True))
        return torch.func.functional_call(chain, parameters, (take, 2000, recorded, played))

    inputs = [
        x.detach().requires_grad_() for x in (0.1 * doubles(1, 300, seed=1), recorded, *values)
    ]
    assert torch.autograd.gradcheck(output, inputs, fast_mode=True)


def test_gradient_descent_recovers_known_curves():
    decay = [0.5, 0.5, 0.4, 0.3, 0.2, 0.15, 0.1]
    epsilon = [0.01, 0.01, 0.01, 0.02, 0.03, 0.05, 0.1]
    truth, chain = (
        DecayedDeconvolution(decay=decay, epsilon=epsilon),
        DecayedDeconvolution(epsilon=0.003),
    )
    response = torch.nn.functional.pad(taps()[:, :2000], (144, 0))
    calibration = Calibration(response, torch.ones(1, 171))
    take = convolve(doubles(1, 4000).float(), response)
    target = truth.divide(take, calibration, RATE).detach()
    optimiser = torch.optim.Adam(chain.parameters(), 0.15, betas=(0.8, 0.9))
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.975)
    for _ in range(160):
        optimiser.zero_grad()
        SISDRLoss()(chain.divide(take, calibration, RATE), target, RATE).backward()
        optimiser.step()
        schedule.step()
    for curve, known in ((chain.decay_matrix.decay, decay), (chain.division.epsilon, epsilon)):
        assert curve.log_values.exp()[2:].tolist() == pytest.approx(known[2:], rel=0.2)


def test_keeping_the_phase_is_what_dries_a_room():
    dry, played = voice(), sweep()
    take, recorded = record(dry, taps()), record(played, taps())
    found = {
        kind: rooms.closeness(
            dry, DecayedDeconvolution(kind, decay=50)(take, RATE, recorded, played).detach()
        )
        for kind in ("cepstral", "complex")
    }
    assert found["complex"] > 18 and found["cepstral"] < 3


def test_bands_that_the_sweep_never_reached_pass_unchanged():
    played = sweep(start_hz=300, end_hz=2000)
    room = Room.from_sweep(record(played, taps()), played, RATE)
    response = room.calibration("complex", RATE, played).response
    inverse = SpectralDivision().taps(response, RATE, 160, room.band_hz)[0].detach()
    gain, hz = torch.fft.rfft(inverse).abs(), torch.fft.rfftfreq(len(inverse), 1 / RATE)
    assert (gain[(hz < 250) | (hz > 2200)] - 1).abs().max() < 0.02
    take = record(voice(), taps())
    before, after = (torch.fft.rfft(x[0]).abs() for x in (take, Dereverb(room)(take, RATE)))
    assert after[len(after) * 6 // 10 :].norm() < 1.5 * before[len(after) * 6 // 10 :].norm()
