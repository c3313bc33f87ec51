"""The methods that run a single part, on `(batch, channel, time)` audio with zeros for padding."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ddsp_dereverb.dereverb.blind.gated import apply_network
from ddsp_dereverb.dereverb.calibrated.fit import named_by_fit, worth_predicting
from ddsp_dereverb.dereverb.ciba.deconvolution import Calibration, DecayedDeconvolution
from ddsp_dereverb.dereverb.cleaned import Cleaned
from ddsp_dereverb.dereverb.live import LiveChain
from ddsp_dereverb.dereverb.restoring.chain import RestoringChain
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dsp.convolution import long_filter
from ddsp_dereverb.dsp.lengths import Lengths, if_padded, of_rows, stacked, within
from ddsp_dereverb.dsp.levels import peak_scale, remove_offset, rms
from ddsp_dereverb.dsp.tidy import tidied
from ddsp_dereverb.errors import InputError, Message, is_out_of_memory
from ddsp_dereverb.reductions import Reductions

TRAINING_RMS = 0.05


def divided(
    linear: DecayedDeconvolution, audio: Tensor, rate: int, rooms: Sequence[Room], lengths: Lengths
) -> Tensor:
    """One fixed filter for each item, which divides by the response of its room."""
    known = [room.calibration(linear.response, rate, audio) for room in dict.fromkeys(rooms)]
    if len(known) == 1:
        return within(linear.divide(remove_offset(audio), known[0], rate), lengths)
    filters = {}
    for room, each in zip(dict.fromkeys(rooms), known, strict=True):
        response = linear.decayed(each, rate).expand(audio.shape[1], -1)
        filters[room] = linear.division.taps(response, rate, linear.lead(rate), each.band_hz)
    middle = max(taps.shape[-1] for taps in filters.values()) // 2
    centred = [pad(filters[x], (middle - filters[x].shape[-1] // 2, 0)) for x in rooms]
    return within(long_filter(remove_offset(audio), stacked(centred), middle), lengths)


def predicted(prediction: nn.Module, audio: Tensor, rate: int, lengths: Lengths) -> Tensor:
    tidy = tidied(audio, rate)
    dry: Tensor = prediction(tidy.audio, rate, **if_padded(lengths))
    return dry * tidy.gain_back


def mask(network: Any, audio: Tensor, rate: int, lengths: Lengths) -> Tensor:
    tidy = tidied(audio, rate)
    return apply_network(network, tidy.audio, rate, lengths=lengths) * tidy.gain_back


def masked(
    chain: RestoringChain,
    network: Any,
    audio: Tensor,
    rate: int,
    calibration: list[Calibration],
    lengths: Lengths,
) -> Cleaned:
    """A mask network in place of the default's own, after its inverse and its prediction."""
    tidy = tidied(audio, rate)
    heard, inverse = tidy.audio, None
    if calibration:
        inverse = chain.inverse(heard, calibration, rate, lengths)
        heard = torch.where(inverse.useful[..., None], inverse.inverted, inverse.heard)
    heard = chain.predicted(heard, rate, worth_predicting(inverse, len(audio)), lengths)
    dry = apply_network(network, heard, rate, lengths=lengths)
    return named_by_fit(dry * tidy.gain_back, inverse)


def live(
    network: Any, audio: Tensor, rate: int, reductions: Reductions, lengths: Lengths
) -> Tensor:
    """The live method on a recording, to hear what it would do."""
    chain, scale = LiveChain(rate, network, makeup=False), peak_scale(audio)
    chain.reverb_reduction, chain.noise_reduction = reductions
    return within(chain(audio / scale) * scale, lengths)


def own(module: nn.Module, audio: Tensor, rate: int, lengths: Lengths) -> Tensor:
    """Calls a user's `module(audio, rate)` with audio that is as loud as in training.

    A module whose attribute `channels` is 1 gets each channel as an item of its own. A long file
    comes in overlapping blocks, so no state may be carried from one call to the next.
    """
    tidy = tidied(audio, rate)
    gain = TRAINING_RMS / rms(tidy.audio, lengths).clamp(min=1e-9)
    items = tidy.audio * gain
    if getattr(module, "channels", None) == 1:
        items = items.flatten(0, 1)[:, None]
    name, shape = type(module).__name__, tuple(items.shape)
    try:
        dry = module(items, rate, **if_padded(of_rows(lengths, len(items))))
    except (RuntimeError, TypeError) as error:
        if is_out_of_memory(error):
            raise
        cause = f"{name} fails on audio shaped {shape} at {rate} Hz ({error})"
        remedy = "it must take (audio, rate), and have the attribute channels = 1 if it is for mono"
        raise InputError(Message("own_module", cause, remedy)) from error
    if not isinstance(dry, Tensor) or dry.shape != items.shape:
        cause = f"{name} does not give audio shaped {shape}"
        raise InputError(Message("own_module", cause, "return the input's shape"))
    return dry.reshape(audio.shape) * (tidy.gain_back / gain)
