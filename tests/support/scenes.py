"""Speech in a room whose answer is known."""

import functools
import random

import torch
from support.decays import noise
from torch.nn.functional import pad

from ddsp_dereverb.dsp.convolution import convolve, resample
from ddsp_dereverb.io import read_audio
from ddsp_dereverb.report.demo import VOICE
from ddsp_dereverb.simulation import SimulatedRoom

RATE = 16_000


@functools.cache
def speech(rate=RATE):
    voice = resample(*read_audio(VOICE), rate)[:, : 6 * rate]
    return pad(0.2 * voice / voice.abs().max(), (0, rate // 2))


def hall(t60=0.7, drr=0.0, rate=RATE):
    room = SimulatedRoom((t60,) * 9, drr, colour_db=(0,) * 9)
    return room.response(rate, random.Random(3))


def spoken_in(taps, snr_db=40, rate=RATE, dry=None):
    dry = speech(rate) if dry is None else dry
    wet = convolve(dry, taps)[:, : dry.shape[-1]]
    return wet + noise(*wet.shape) * wet.std() * 10 ** (-snr_db / 20)


def level_db(audio):
    return float(10 * torch.log10(audio.detach().square().mean()))
