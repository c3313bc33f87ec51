"""Measuring what the networks find: the rows of a `Timeline`, and the noise that they miss."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ddsp_dereverb.dereverb.programme.music import FAINTEST, NOT_MUSIC
from ddsp_dereverb.dereverb.programme.timeline import STEPS_PER_SECOND, step_count
from ddsp_dereverb.dsp.curves import interpolate, moving_mean
from ddsp_dereverb.dsp.lengths import Lengths, held, if_padded, in_steps
from ddsp_dereverb.dsp.levels import TINY, over_channels
from ddsp_dereverb.dsp.stft import STFT, power
from ddsp_dereverb.networks.music import RATE, MusicNetwork

# Without rumble, which can outweigh a clear voice many times, and the same at every rate.
BAND_HZ = (125, 3800)
# A generous room: its T60 in seconds, and its energy against the voice's.
LONGEST_T60, TAIL_ENERGY = 2.5, 3.0
# This share of the remainder counts as noise even where the network has found none.
SUSPECTED = 0.03
BAND_BINS = 3


def music_odds(network: MusicNetwork, low: Tensor, lengths: Lengths) -> Tensor:
    """`(batch, 2, step)` log odds of music and of speech, in audio at the network's `RATE`."""
    with torch.no_grad():
        odds: Tensor = network(low, RATE, **if_padded(lengths))
    step = RATE // STEPS_PER_SECOND
    music, speech = held(odds[..., ::step], in_steps(lengths, step)).split(1, 1)
    return torch.cat([music.where(music.amax(-1, True) > FAINTEST, NOT_MUSIC), speech], 1)


def step_powers(
    spectrum: Tensor, transform: STFT, rate: int, samples: int, lengths: Lengths = None
) -> Tensor:
    """`(batch, step)` from the `(batch, channel, freq, frame)` spectrum of so many samples."""
    band = slice(*(round(hz * transform.frame) for hz in BAND_HZ))
    frames = power(spectrum.detach()[..., band, :]).mean(2).mean(1) * (RATE / rate) ** 2
    hop, counts = transform.seconds_per_frame(rate), (frames.shape[-1], step_count(samples, rate))
    times, steps = (torch.arange(n, device=frames.device, dtype=frames.dtype) for n in counts)
    own = transform.frames(lengths, rate)
    smooth = moving_mean(frames, round(0.5 / STEPS_PER_SECOND / transform.hop), own)
    return interpolate(held(smooth, own), times * hop, steps / STEPS_PER_SECOND)


def smoothed(density: Tensor) -> Tensor:
    """The power in each band around each frame. Channels share it, so that directions are kept."""
    frames = pad(over_channels(density).mT, (0, -density.shape[-2] % BAND_BINS))
    bands = frames.unflatten(-1, (-1, BAND_BINS)) @ frames.new_ones(BAND_BINS)
    return avg_pool2d(bands.mT, (1, 5), 1, (0, 2))


def ringing(density: Tensor, hop: float) -> Tensor:
    """The power that a room could make of this one, in frames that are `hop` seconds apart."""
    decay, span = 10 ** (-6 * hop / LONGEST_T60), 1
    while span * hop < LONGEST_T60 and span < density.shape[-1]:
        density = density + decay**span * pad(density, (span, -span))
        span *= 2
    return TAIL_ENERGY * (1 - decay) * density


def missed_noise(voice: Tensor, noise: Tensor, remainder: Tensor, hop: float) -> Tensor:
    """The noise in `remainder`. All are `(batch, channel, freq, frame)` spectra.

    The network's estimate of the noise is cautious, and prediction takes hum away before it looks.
    But reverberation only follows a voice, so the rest is noise unless a voice has just sounded.
    """
    suspected = smoothed(power(noise).add(power(remainder), alpha=SUSPECTED))
    share = suspected / (suspected + ringing(smoothed(power(voice)), hop) + TINY)
    # Frame by frame in memory, as spectra are.
    return remainder * share.mT.repeat_interleave(BAND_BINS, -1)[..., : remainder.shape[-2]].mT
