"""What disturbs the recording of a sweep: dropouts, clicks, more sweeps and other sounds."""

import math
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from ddsp_dereverb.acoustics.complex_response import LEAD_SECONDS, Excitation
from ddsp_dereverb.acoustics.envelope import LONGEST_PRE_DELAY
from ddsp_dereverb.acoustics.mismatch import as_heard, check_glides, sounding_span
from ddsp_dereverb.acoustics.survey import SURVEY_STFT, THIRDS_HZ
from ddsp_dereverb.acoustics.trust import pre_delay
from ddsp_dereverb.dsp.convolution import fast_size
from ddsp_dereverb.dsp.curves import moving_mean, smooth_over_octaves
from ddsp_dereverb.dsp.devices import running_minimum
from ddsp_dereverb.dsp.levels import TINY, peak_scale
from ddsp_dereverb.dsp.stft import power
from ddsp_dereverb.errors import InputError, Message

LOWEST_HZ = 60.0
BANDS_PER_OCTAVE = 4
# The treble can be this late, or this early, from a loudspeaker with several drivers.
LATE_SECONDS, EARLY_SECONDS = 0.003, 0.007
SEARCH_SECONDS = 0.1
# The energy of steady noise passes this multiple of its median once in 2**30 samples.
OVER_NOISE = 30
PREDICTOR_TAPS = 12
ANOTHER_TAKE = "close other programs or enlarge the audio buffer, and record another take"

# In power: over the lowest level so far, which noise does not reach; and of the band's peak.
RISE, FAINTEST = 20, 3e-6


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


def find_jump(arrivals: list[Arrival], suspect_hz: float) -> Jump | None:
    """Where the bands above some frequency arrive together, but apart from those below.

    Samples lost or added during a sweep shift everything that the sweep had yet to reach. Clock
    drift and a loudspeaker's own delay change smoothly from band to band. Less is enough near
    `suspect_hz`, where the waveform is known to break.
    """
    level = [abs(a.seconds - b.seconds) < 0.005 + a.blur for a, b in pairwise(arrivals)]
    # In the recording of another sweep, every band has a time of its own.
    if sum(level) < len(level) / 2:
        return None
    for split in range(2, len(arrivals)):
        suspected = 0.7 < arrivals[split].hz / suspect_hz < 1.4
        # The band that holds the jump belongs to neither side.
        above = arrivals[split + 1 : split + 5] or arrivals[split:]
        if jump := jump_between(arrivals[max(split - 4, 0) : split], above, suspected):
            return jump
    return None


def check_timing(
    pulses: Tensor, recorded: Tensor, sent: Excitation, start: int, suspect_hz: float
) -> None:
    """Refuse the sweep from sample `start` of a recording if there is a jump in its `pulses`."""
    pulses, (heard, cuts) = pulses / peak_scale(pulses), as_heard(recorded, sent, start)
    # Beyond the band that was heard there is only the click of the cut, like a dropout's.
    margin = 1.2 if cuts else 1
    inside = heard.band_hz[0] * margin, heard.band_hz[1] / margin
    jump = find_jump(band_arrivals(pulses, sent.rate, inside), suspect_hz)
    if not jump:
        return
    # The bands of any other sound arrive apart as well.
    check_glides(recorded, sent)
    hz = f"{float(f'{jump.hz:.2g}'):.0f} Hz"
    density = power(torch.fft.rfft(pulses, fast_size(pulses.shape[-1]))).sum(0)
    place = jump.hz * 2 * (len(density) - 1) / sent.rate
    below, above = (density[round(a * place) : round(2 * a * place)].mean() for a in (0.35, 1.5))
    if above < 2e-3 * below or below < 2e-4 * above:  # the click of a cut, and no more
        cause = f"the sweep breaks off near {hz}, as when the player is stopped or muted"
        raise InputError("broken_off", cause, "record it again, and play all of the file")
    slip = "stalled for" if jump.seconds > 0 else "lost"
    when = f"about {1000 * abs(jump.seconds):.0f} ms as the sweep passed {hz}"
    cause = f"a dropout: the player or the recorder {slip} {when}"
    raise InputError("dropout", cause, ANOTHER_TAKE)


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


def splices_within(recorded: Tensor, sent: Excitation, starts: list[int]) -> list[float]:
    """The seconds at which the recording breaks during the sweeps that begin at `starts`."""
    # A sweep that is not faded begins and ends with a break of its own.
    first, last, rate = max(starts[0], 0), starts[-1] + len(sent.sweep), sent.rate
    edges = [edge for start in starts for edge in (start, start + len(sent.sweep))]
    edges += sounding_span(recorded)
    places = (first + place for place in find_splices(recorded[first:last], rate))
    return [at / rate for at in places if min(abs(at - edge) for edge in edges) > 0.03 * rate]


def click(seconds: float) -> Message:
    cause = f"a dropout or a click at {seconds:.2f} s of the recording may have shifted the values"
    return Message("click", cause, ANOTHER_TAKE)


class Stray(NamedTuple):
    """A sound from `start` to `stop`, in seconds of the recording."""

    start: float
    stop: float
    clear: Tensor  # the seconds for which each of `THIRDS_HZ` decayed before it was covered


def other_pulses(clear: Tensor, rate: int, direct: int, sweep_samples: int) -> list[int]:
    """Where a deconvolved `(channel, time)` recording has more pulses like that at `direct`."""
    size, reach = rate // 100, round(100 * LONGEST_PRE_DELAY)
    energy = avg_pool1d(clear.square().sum(0, keepdim=True), size)
    before = pad(energy, (12, 0))[0].unfold(0, 8, 1).mean(-1)[: energy.shape[-1]]
    highest = energy[0] == max_pool1d(energy, 2 * reach + 1, 1, reach)[0]
    places = torch.arange(len(before), device=clear.device) * size
    apart = (places - direct).abs()
    # Harmonics make pulses too, within a sweep's length of their own.
    least = energy.max() * torch.where(apart < sweep_samples, 0.1, 1e-3)
    found = highest & (energy[0] > least.maximum(10 * before)) & (apart > reach * size)

    def colour(place: int) -> Tensor:
        density = power(torch.fft.rfft(clear[:, max(place - size, 0) : place + 4 * size], 8 * size))
        shares = smooth_over_octaves(density.sum(0), 1 / 2)[1:]
        shares = shares / torch.arange(1, len(shares) + 1, device=clear.device)
        return shares / (shares.sum() + TINY)

    # After a long stall, the rest of one sweep makes a second pulse, but of other frequencies.
    return [at for at in places[found].tolist() if colour(at).minimum(colour(direct)).sum() > 0.2]


def without_strays(
    response: Tensor, sent: Excitation, began: float, recorded_seconds: float
) -> tuple[Tensor, list[Stray]]:
    """Take out what rises from the noise after a `(channel, time)` response has sunk into it.

    Each frequency only decays once the sweep has passed it, so what rises later is another sound.
    Where that covers the decay it cannot be told from it, and stays. One that came after both the
    sweep and the decay is no `Stray`. The sweep `began` at this second of the recording.
    """
    rate = sent.rate
    spectrum = SURVEY_STFT(response, rate)
    cells = power(spectrum.detach()).sum(0).cpu()
    density = moving_mean(smooth_over_octaves(cells.mT, 1 / 3, least_bins=4).mT, 2)
    hz, step = SURVEY_STFT.frequencies(rate, cells), SURVEY_STFT.seconds_per_frame(rate)
    lag = torch.arange(cells.shape[-1]) * step
    heard_at = sent.passing_seconds(hz)[:, None] + lag
    swept = ((hz > 1.2 * sent.band_hz[0]) & (hz < sent.band_hz[1] / 1.2))[:, None]
    gap = pre_delay(response.detach()[:, round(LEAD_SECONDS * rate) :].square().sum(0), 1 / rate)
    lowest = running_minimum(density.masked_fill(lag < 0.05 + int(gap) / rate, torch.inf), -1)
    top = density.amax(-1, keepdim=True)
    audible = density > FAINTEST * top.clamp(min=1e-3 * top.max())
    recorded = density.masked_fill(heard_at > recorded_seconds - began - 0.1, torch.nan)
    noise = recorded.nanquantile(0.2, -1, keepdim=True).nan_to_num().maximum(1e-9 * top)
    rising = (recorded > RISE * lowest.maximum(noise)) & audible & swept
    # Sooner than this, it may be an echo.
    if not (rising & (lag > LONGEST_PRE_DELAY)).any():
        return response, []
    sunk = lowest < 2 * noise
    gain = torch.where(sunk & (density > 3 * noise), 1.5 * noise / density, 1).sqrt()
    cleaned = SURVEY_STFT.inverse(spectrum * gain.to(response), rate, response.shape[-1])
    if not (rising & (~sunk | (heard_at < len(sent.sweep) / rate))).any():
        return cleaned, []
    times, order = heard_at[rising].sort()
    weights = cells[rising][order].sqrt().cumsum(0)
    start, stop = (float(times[(weights < share * weights[-1]).sum()]) for share in (0.03, 0.97))
    # Under the decay it does not show, and is taken to be as loud as in the octaves around.
    thirds = torch.tensor(THIRDS_HZ)
    near = (hz.clamp(min=1) / thirds[:, None]).log2().abs() < 1.5
    level = ((density * rising).amax(-1) * near).amax(-1, keepdim=True)
    bins = (thirds / hz[1]).long().clamp(max=len(hz) - 1)
    during = (heard_at[bins] > start - 0.1) & (heard_at[bins] < stop + 0.3)
    covered = during & (lowest[bins] < level / 3) & ~sunk[bins]
    return cleaned, [Stray(began + start, began + stop, (covered.cumsum(-1) == 0).sum(-1) * step)]


def more_sweeps(used: float, others: list[float]) -> Message:
    starts = ", ".join(f"{max(start, 0):.1f}" for start in others)
    cause = (
        f"the recording holds more than one sweep, as from two loudspeakers: that from "
        f"{max(used, 0):.1f} s is used, and what starts at {starts} s is left out"
    )
    return Message("several_sweeps", cause, "cut the recording into one file for each")


def other_sound(start: float, stop: float) -> Message:
    when = f"between {start:.1f} and {stop:.1f} s" if stop - start > 0.3 else f"at {start:.1f} s"
    cause = (
        f"another sound, such as talk or a knock, disturbs the sweep {when} of the recording, and "
        "is left out of the decay times with whatever it covers"
    )
    return Message("other_sound", cause, "keep the room quiet, and record another take")
