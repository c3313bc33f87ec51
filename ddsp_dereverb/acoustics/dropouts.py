"""Lost, repeated or muted samples in the recording of a sweep."""

import math
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from ddsp_dereverb.acoustics.excitation import Excitation
from ddsp_dereverb.acoustics.mismatch import sounding_span
from ddsp_dereverb.dsp.convolution import fast_size
from ddsp_dereverb.dsp.stft import power
from ddsp_dereverb.errors import Message

LOWEST_HZ = 60.0
BANDS_PER_OCTAVE = 4
# The treble can be this late, or this early, from a loudspeaker with several drivers.
LATE_SECONDS, EARLY_SECONDS = 0.003, 0.007
SEARCH_SECONDS = 0.1
# The energy of steady noise passes this multiple of its median once in 2**30 samples.
OVER_NOISE = 30
PREDICTOR_TAPS = 12
ANOTHER_TAKE = "close other programs or enlarge the audio buffer, and record another take"


class Arrival(NamedTuple):
    hz: float
    seconds: float
    blur: float  # seconds that the band's width leaves open


class Jump(NamedTuple):
    """The sound above `hz` comes `seconds` later than the sound below."""

    hz: float
    seconds: float


def band_arrivals(pulses: Tensor, rate: int, band_hz: tuple[float, float]) -> list[Arrival]:
    """When each band of a `(channel, time)` response begins, for those clear of the noise."""
    size = fast_size(pulses.shape[-1] + rate // 4)
    spectrum, seconds = torch.fft.rfft(pulses, size), size / rate
    lowest, found, strongest = max(band_hz[0], LOWEST_HZ), [], 0.0
    for index in range(1, int(BANDS_PER_OCTAVE * math.log2(max(band_hz[1] / lowest, 1)))):
        hz = lowest * 2 ** (index / BANDS_PER_OCTAVE)
        width = 0.36 * hz
        part = spectrum[:, round((hz - width / 2) * seconds) : round((hz + width / 2) * seconds)]
        steps = fast_size(2 * part.shape[-1])
        taper = torch.hann_window(part.shape[-1], device=part.device)
        energy = power(torch.fft.ifft(part * taper, steps)).sum(0)
        peak, place = energy.max(0)
        density = float(power(part).mean())
        strongest = max(strongest, density)
        # A reflection can be the strongest arrival, as can the sum of many.
        search = round(SEARCH_SECONDS * steps / seconds)
        start = max(int(place) - search, 0)
        # The response is silent beyond the recording's ends, which lowers its median.
        noise = energy.median().maximum(energy[max(start - 2 * search, 0) : start + 1].median())
        onset = (0.02 * peak).maximum(OVER_NOISE * noise)
        first = start + int((energy[start:] > onset).byte().argmax())
        if peak > 500 * noise and first > start and density > 1e-4 * strongest:
            found.append(Arrival(hz, first * seconds / steps + 0.8 / width, 1 / width))
    return found


def jump_between(below: list[Arrival], above: list[Arrival], suspected: bool) -> Jump | None:
    lower, upper = ([each.seconds for each in side] for side in (below, above))
    later = min(upper) > max(lower)
    early, late = (lower, upper) if later else (upper, lower)
    gap, blur = min(late) - max(early), above[0].blur
    # A room can hold a band back, but nothing makes one early: the later side must be sharp.
    spread = max(late) - min(late)
    if suspected:
        found = gap > max(0.001 + blur, spread)
    elif later:
        found = gap > max(LATE_SECONDS + blur, 2 * spread) and (len(late) > 1 or gap > 0.015)
    else:
        # Woofers and room modes delay the bass by a few of its periods, and large halls by more.
        sharp = gap > SEARCH_SECONDS or (above[0].hz > 600 and spread < LATE_SECONDS + 1.5 * blur)
        found = gap > max(EARLY_SECONDS + 3 * blur, 3 * spread) and sharp
    if not found or (len(early) > 1 and max(early) - min(early) > gap + 2 * below[0].blur):
        return None
    return Jump(math.sqrt(below[-1].hz * above[0].hz), median(upper) - median(lower))


def find_jump(
    pulses: Tensor, rate: int, band_hz: tuple[float, float], suspect_hz: float | None = None
) -> Jump | None:
    """Where the bands above some frequency arrive together, but apart from those below.

    Samples lost or added during a sweep shift everything that the sweep had yet to reach. Clock
    drift and a loudspeaker's own delay change smoothly from band to band. Less is enough near
    `suspect_hz`, where the waveform is known to break.
    """
    arrivals = band_arrivals(pulses, rate, band_hz)
    level = [abs(a.seconds - b.seconds) < 0.005 + a.blur for a, b in pairwise(arrivals)]
    # In the recording of another sweep, every band has a time of its own.
    if sum(level) < len(level) / 2:
        return None
    for split in range(2, len(arrivals)):
        suspected = suspect_hz is not None and 0.7 < arrivals[split].hz / suspect_hz < 1.4
        # The band that holds the jump belongs to neither side.
        above = arrivals[split + 1 : split + 5] or arrivals[split:]
        if jump := jump_between(arrivals[max(split - 4, 0) : split], above, suspected):
            return jump
    return None


def breaks_off(pulses: Tensor, rate: int, hz: float) -> bool:
    """Whether a response has next to nothing on one side of `hz`: the click of a cut, no more."""
    density = power(torch.fft.rfft(pulses, fast_size(pulses.shape[-1]))).sum(0)
    place = hz * 2 * (len(density) - 1) / rate
    below, above = (density[round(a * place) : round(2 * a * place)].mean() for a in (0.35, 1.5))
    return bool(above < 2e-3 * below or below < 2e-4 * above)


def tone_at(sweep: Tensor, sample: int, rate: int) -> float:
    """The frequency in hertz that a sweep has reached."""
    sample = min(max(sample, 0), len(sweep) - 1)
    part = sweep[max(sample - rate // 50, 0) : sample + rate // 50]
    return max(float(power(torch.fft.rfft(part, rate)).argmax()), 1.0)


def prediction_error(audio: Tensor, block: int) -> Tensor:
    """`(block, sample)`: what a short linear predictor, fitted to each block, leaves of it."""
    count = (len(audio) - PREDICTOR_TAPS) // block
    errors = []
    for rows in audio.unfold(0, block + PREDICTOR_TAPS, block)[:count].split(256):
        lagged = rows.cpu().double().unfold(-1, PREDICTOR_TAPS + 1, 1)
        past, present = lagged[..., :-1], lagged[..., -1:]
        gram = past.mT @ past
        loading = (1e-7 * gram[:, :1, :1] + 1e-20) * torch.eye(PREDICTOR_TAPS)
        errors.append(present - past @ torch.linalg.solve(gram + loading, past.mT @ present))
    return torch.cat(errors)[..., 0]


def find_splices(audio: Tensor, rate: int) -> list[int]:
    """The samples at which the waveform of `(time,)` audio breaks off and goes on elsewhere.

    A sweep in a room is a few tones at a time, and so predictable. A break is a lone error of
    the tones' own size, where a noise in the room would ring on.
    """
    block = rate // 20
    if len(audio) < 4 * block:
        return []
    error = prediction_error(audio, block).flatten().abs()
    step = max(rate // 2000, PREDICTOR_TAPS + 4)
    peaks = max_pool1d(error[None], step)[0]
    level = avg_pool1d(audio[None, PREDICTOR_TAPS:].cpu().square(), step)[0, : len(peaks)]
    reach = round(0.015 * rate / step) + 3

    def around(values: Tensor) -> Tensor:
        return pad(values, (reach, reach)).unfold(0, 2 * reach + 1, 1)

    # Clipping breaks the waveform in every cycle, and a muted stretch breaks it twice.
    others = around(peaks).topk(5).values[:, -1]
    local = around(level).mean(-1).sqrt()
    lone = (peaks > 8 * others) & (peaks == around(peaks).amax(-1))
    large = (peaks > 0.05 * local) & (local > 0.03 * local.max())
    lone[:reach] = lone[-reach:] = False
    return ((lone & large).nonzero()[:, 0] * step + PREDICTOR_TAPS).tolist()


def splices_within(recorded: Tensor, rate: int, sent: Excitation, starts: list[int]) -> list[float]:
    """The seconds at which the recording breaks during the sweeps that begin at `starts`."""
    # A sweep that is not faded begins and ends with a break of its own.
    first, last = max(starts[0], 0), starts[-1] + len(sent.sweep)
    edges = [edge for start in starts for edge in (start, start + len(sent.sweep))]
    edges += sounding_span(recorded)
    places = (first + place for place in find_splices(recorded[first:last], rate))
    return [at / rate for at in places if min(abs(at - edge) for edge in edges) > 0.03 * rate]


def dropout(jump: Jump, pulses: Tensor, rate: int) -> Message:
    hz = f"{float(f'{jump.hz:.2g}'):.0f} Hz"
    if breaks_off(pulses, rate, jump.hz):
        cause = f"the sweep breaks off near {hz}, as when the player is stopped or muted"
        return Message("broken_off", cause, "record it again, and play all of the file")
    slip = "stalled for" if jump.seconds > 0 else "lost"
    cause = (
        f"a dropout: the player or the recorder {slip} about {1000 * abs(jump.seconds):.0f} ms as "
        f"the sweep passed {hz}"
    )
    return Message("dropout", cause, ANOTHER_TAKE)


def click(seconds: float) -> Message:
    cause = f"a dropout or a click at {seconds:.2f} s of the recording may have shifted the values"
    return Message("click", cause, ANOTHER_TAKE)
