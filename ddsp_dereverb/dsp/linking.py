"""Which channels are one array or stereo pair, and so share a gain, and which are separate.

The channels of an array hear the same mix of voice and room, so their levels rise and fall alike.
A lapel microphone falls silent where a room microphone rings on, and two talkers take turns.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.dsp.lengths import Lengths, in_steps, within
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.stft import make_window, power

FRAME_SECONDS = 0.032
_EDGES_HZ = (150, 400, 800, 1600, 4000)
# One minus the cosine between two envelopes. Measured B-format reaches 0.023, and a dry voice
# beside the same with a room that adds 3 dB starts at 0.03. In between, equal dryness decides.
_ALIKE, _UNLIKE, _SAME_DRYNESS_DB = 0.025, 0.045, 0.3


def frame_spectra(audio: Tensor, rate: int) -> Tensor:
    """`(..., frame, freq)` of frames that do not overlap, which is enough for measuring."""
    size = round(FRAME_SECONDS * rate)
    frames = pad(audio, (0, -audio.shape[-1] % size)).unflatten(-1, (-1, size))
    spectra: Tensor = torch.fft.rfft(frames * make_window("hann", size, audio))
    return spectra


def envelope_products(audio: Tensor, rate: int, lengths: Lengths = None) -> Tensor:
    """`(..., band, channel + 1, channel + 1)`, which add up over the pieces of a long recording.

    They are the inner products of the channels' compressed envelopes and of a row of ones.
    """
    edges = [round(hertz * FRAME_SECONDS) for hertz in _EDGES_HZ]
    density = power(frame_spectra(audio.detach(), rate)[..., : edges[-1]])
    bands = density.tensor_split(edges[:-1], -1)[1:]
    envelopes = torch.stack([band.sum(-1) for band in bands], -3) ** 0.25
    frames = in_steps(lengths, round(FRAME_SECONDS * rate))
    envelopes = within(pad(envelopes, (0, 0, 0, 1), value=1.0), frames)
    return envelopes @ envelopes.mT


def linked_channels(products: Tensor) -> Tensor:
    """`(..., channel, channel)`: 1 for two channels of one array, and 0 for separate ones."""
    norms = products.diagonal(dim1=-2, dim2=-1).sqrt().clamp(min=TINY)
    cosines = (products / norms[..., None] / norms[..., None, :]).mean(-3)
    distance = 1 - cosines[..., :-1, :-1]
    steadiness = 20 * cosines[..., :-1, -1].clamp(min=TINY).log10()
    equally_dry = (steadiness[..., None] - steadiness[..., None, :]).abs() < _SAME_DRYNESS_DB
    alike = (distance < _ALIKE) | ((distance < _UNLIKE) & equally_dry)
    channels = alike.shape[-1]
    links = (alike | torch.eye(channels, dtype=torch.bool, device=alike.device)).to(products.dtype)
    for _ in range(channels.bit_length()):  # a neighbour's neighbour is in the array too
        links = (links @ links).clamp(max=1)
    return links
