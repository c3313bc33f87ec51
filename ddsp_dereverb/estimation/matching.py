"""Putting a dry line into a scene: its room, and the colour, level and tone of its take."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ddsp_dereverb.dsp.convolution import convolve, fast_size, fit_length, resample
from ddsp_dereverb.dsp.curves import moving_mean, over_log_frequency
from ddsp_dereverb.dsp.devices import constant
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.stft import bin_frequencies, power
from ddsp_dereverb.estimation.envelopes import band_shapes, counted_frames, speech_powers
from ddsp_dereverb.estimation.responses import heard_points, short_response
from ddsp_dereverb.simulation.parametric import CHANNELS, DB, ParametricRoom
from ddsp_dereverb.simulation.synthesis import filter_hz, minimum_phase

# Narrow differences between a line and a take are the talkers' own, and so is a part of the broad
# ones. But voices differ by no more than this many dB: the rest is put down to the microphone.
VOICES_DB, BROAD_SHARE = 6.0, 0.7
# More would bring up what the line never had.
MOST_BOOST_DB = 12.0


def borrowed_colour(line_db: Tensor, take_db: Tensor) -> Tensor:
    """The gain in dB for each band of a line, from its long-term spectrum and the take's."""
    apart = take_db - line_db
    apart = apart - apart[2:12].median()  # from 177 Hz to 4 kHz
    broad = moving_mean(moving_mean(apart, 1), 1)
    own = VOICES_DB * torch.tanh((apart - BROAD_SHARE * broad) / VOICES_DB)
    return (apart - own).clamp(max=MOST_BOOST_DB)


def band_gains(taps: Tensor, rate: int) -> Tensor:
    """The power gain of `(channel, time)` taps in each of the `band_powers`."""
    gain = power(torch.fft.rfft(taps, size := fast_size(taps.shape[-1] + rate))).mean(0)
    bands = band_shapes(bin_frequencies(size, rate, taps), rate)
    return bands @ gain


@dataclass(frozen=True)
class Scene:
    """A `room`, or else a measured `(channel, time)` `response` at this `rate`.

    Only a room that was learnt from speech knows a colour and a level. In any other, a line keeps
    its own.
    """

    room: ParametricRoom | None = None
    response: Tensor | None = None
    rate: int = 48_000

    def for_channels(self, channels: int) -> "Scene":
        """With as many channels as a line, or with one for all of them."""
        if self.response is not None:
            kept = channels if len(self.response) == channels else 1
            return Scene(None, self.response[:kept], self.rate)
        assert self.room is not None
        return self if CHANNELS[self.room.form] == channels else Scene(self.room.but(form="mono"))

    @torch.no_grad()
    def taps(self, line: Tensor, rate: int, has_speech: bool = True) -> Tensor:
        """The filter for a line with these `(channel, band, frame)` `band_powers`."""
        if self.room is not None:
            taps = short_response(self.room, rate)
        else:
            assert self.response is not None
            taps = resample(self.response, self.rate, rate)
        line = line.mean(0, keepdim=True)
        dry = speech_powers(line, counted_frames(line, rate, None))[0] + TINY
        wet, wanted = dry * band_gains(taps, rate) + TINY, dry
        if self.room is not None and self.room.speech_db and has_speech:
            points = heard_points(rate)
            take_db = over_log_frequency(
                torch.tensor(self.room.speech_db), self.room.points_hz, constant(points, wet)
            )
            colour_db = borrowed_colour(wet.log() / DB, take_db)
            gain_db = over_log_frequency(colour_db, points, filter_hz(rate, wet))
            taps = convolve(taps, minimum_phase((DB * gain_db).exp()))
            wet, wanted = wet * (DB * colour_db).exp(), (DB * take_db).exp()
        return taps * (wanted.sum() / wet.sum()).sqrt()

    @torch.no_grad()
    def played(self, pieces: Iterable[Tensor], taps: Tensor, rate: int) -> Iterator[Tensor]:
        """`(channel, time)` pieces of a dry line, through its `taps` and over the room's tone."""
        ringing, start = taps.new_zeros(1, 0), 0
        for dry in pieces:
            wet, samples = convolve(dry, taps), dry.shape[-1]
            wet, ringing = (wet + fit_length(ringing, wet.shape[-1])).tensor_split([samples], -1)
            yield wet if self.room is None else wet + self.room.noise(samples, rate, start=start)
            start += samples
