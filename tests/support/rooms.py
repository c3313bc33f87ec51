"""Simulated takes and sweep recordings with a known dry sound."""

import functools
import random

import torch
from support.decays import noise
from torch.nn.functional import pad

from ddsp_dereverb import Room
from ddsp_dereverb.dsp.convolution import convolve
from ddsp_dereverb.dsp.sweeps import measurement_sweep
from ddsp_dereverb.metrics import align, si_sdr, spectral_distance
from ddsp_dereverb.simulation.rooms import SimulatedRoom
from ddsp_dereverb.simulation.sounds import synthetic_voice

RATE = 8000
ROOM = SimulatedRoom(t60=(0.5,) * 9, drr_db=-3)


def voice(seconds=4.0, rate=RATE, seed=0):
    return pad(synthetic_voice(seconds, rate, random.Random(seed)), (0, rate // 2))[None]


def taps(spot=0, channels=1, rate=RATE):
    return ROOM.response(rate, random.Random(spot), channels)


def record(sound, response, snr_db=50, seed=0):
    heard = convolve(sound, response)[:, : sound.shape[-1]]
    heard = heard + noise(*heard.shape, seed=seed) * heard.std() * 10 ** (-snr_db / 20)
    return 0.5 * heard / heard.abs().max()


def sweep(rate=RATE, **settings):
    return measurement_sweep(rate, **{"duration": 2.0} | settings)


@functools.cache
def profile(spot=0, channels=1, rate=RATE):
    return Room.from_sweep(record(sweep(rate), taps(spot, channels, rate), 60), sweep(rate), rate)


def closeness(dry, heard, rate=RATE):
    """SI-SDR in dB of the first channel, once aligned."""
    return float(si_sdr(dry[0], align(dry[0], heard[0], rate)))


def distance(dry, heard, rate=RATE):
    return float(spectral_distance(dry[0], align(dry[0], heard[0], rate), rate))


def doubles(*shape, seed=0):
    return noise(*shape, seed=seed).to(torch.float64)
