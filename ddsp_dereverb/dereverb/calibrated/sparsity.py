"""How full a spectrogram is. Reverberation fills the gaps that dry sound leaves."""

from torch import Tensor

from ddsp_dereverb.dereverb.calibrated.stacks import Bins
from ddsp_dereverb.dsp.checks import can_look
from ddsp_dereverb.dsp.convolution import fast_size, long_irfft
from ddsp_dereverb.dsp.curves import band_weight
from ddsp_dereverb.dsp.lengths import Lengths, mean_within, within
from ddsp_dereverb.dsp.levels import TINY, over_channels
from ddsp_dereverb.dsp.stft import STFT, bin_frequencies, frame_sizes, power

SPARSITY_STFT = STFT(0.032, 0.016, "sine")
EDGES_HZ = (150.0, 600.0, 1500.0, 3500.0, 7500.0)


def summed(values: Tensor) -> Tensor:
    """The sum of `(..., channel, freq)` values over the channels. A single one is not copied."""
    return values if values.shape[-2] == 1 else values.sum(-2, keepdim=True)


def fullness(density: Tensor, floor: float = 1e-3, counts: Lengths = None) -> Tensor:
    """log(power / the bin's mean power + floor). Its mean is lower for sparser sound."""
    return (density / (mean_within(density, counts) + TINY) + floor).log()


def in_turns(tried: Tensor) -> tuple[Tensor, ...]:
    """As `(tried, 1, 1)`: one at a time for a CPU's cache, and all at once for a GPU."""
    return tried[:, None, None].split(1 if can_look(tried) else len(tried))


def quick_size(least: int, whole: int, rate: int) -> int:
    """An FFT's size from `least` up, if possible at a rate where short frames are quick too."""
    size = first = fast_size(least)
    while size <= min(1.1 * least, whole):
        frame = frame_sizes(rate * size / whole, SPARSITY_STFT.frame, SPARSITY_STFT.hop)[0]
        if frame == fast_size(frame):
            return size
        size = fast_size(size + 1)
    return min(first, whole)


class LowBand:
    """The part of a spectrum below `top_hz`, on which many filters can be tried cheaply."""

    def __init__(self, heard: Tensor, bins: Bins, top_hz: float) -> None:
        whole, rate, lengths = bins.size, bins.rate, bins.lengths
        self.size = quick_size(round(2 * top_hz * whole / rate), whole, rate)
        self.rate, self.bins = rate * self.size / whole, self.size // 2 + 1
        self.length = bins.length * self.size // whole + 1
        self.lengths = None if lengths is None else lengths * self.size // whole + 1
        self.counts = SPARSITY_STFT.frames(self.lengths, self.rate)
        self.hz = SPARSITY_STFT.frequencies(self.rate, heard)
        weight = band_weight(bin_frequencies(self.size, self.rate, heard), 100, top_hz)
        self.heard = heard[:, None, :, : self.bins] * weight

    def spectrogram(self, gains: Tensor | None = None) -> Tensor:
        """`(batch, tried, freq, frame)` powers: of the channels as they are, or of their sum after
        each of the `(batch, tried, channel, freq)` gains."""
        spectrum = self.heard if gains is None else summed(self.heard * gains)
        audio = within(long_irfft(spectrum, self.size)[..., : self.length], self.lengths)
        return over_channels(power(SPARSITY_STFT(audio, self.rate)))[:, :, 0]
