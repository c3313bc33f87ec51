"""What a recording holds besides the room's answer to one sweep: more sweeps, and other sounds."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from ddsp_dereverb.acoustics.complex_response import LEAD_SECONDS
from ddsp_dereverb.acoustics.coverage import THIRDS_HZ, passing_seconds
from ddsp_dereverb.acoustics.envelope import LONGEST_PRE_DELAY
from ddsp_dereverb.acoustics.excitation import Excitation
from ddsp_dereverb.acoustics.survey import SURVEY_STFT
from ddsp_dereverb.acoustics.trust import pre_delay
from ddsp_dereverb.dsp.curves import moving_mean, smooth_over_octaves
from ddsp_dereverb.dsp.levels import TINY
from ddsp_dereverb.dsp.portable import running_minimum
from ddsp_dereverb.dsp.stft import power
from ddsp_dereverb.errors import Message

# In power: over the lowest level so far, which noise does not reach; and of the band's peak.
RISE, FAINTEST = 20, 3e-6


class Stray(NamedTuple):
    """A sound from `start` to `stop`, in seconds from the sweep's start."""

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
    response: Tensor, rate: int, sent: Excitation, recorded_seconds: float
) -> tuple[Tensor, Stray | None]:
    """Take out what rises from the noise after a `(channel, time)` response has sunk into it.

    Each frequency only decays once the sweep has passed it, so what rises later is another sound.
    Where that covers the decay it cannot be told from it, and stays. One that came after both the
    sweep and the decay is no `Stray`.
    """
    spectrum = SURVEY_STFT(response, rate)
    cells = power(spectrum.detach()).sum(0).cpu()
    density = moving_mean(smooth_over_octaves(cells.mT, 1 / 3, least_bins=4).mT, 2)
    hz, step = SURVEY_STFT.frequencies(rate, cells), SURVEY_STFT.seconds_per_frame(rate)
    lag = torch.arange(cells.shape[-1]) * step
    heard_at = passing_seconds(sent.sweep, rate, hz)[:, None] + lag
    swept = ((hz > 1.2 * sent.band_hz[0]) & (hz < sent.band_hz[1] / 1.2))[:, None]
    gap = pre_delay(response.detach()[:, round(LEAD_SECONDS * rate) :].square().sum(0), 1 / rate)
    lowest = running_minimum(density.masked_fill(lag < 0.05 + int(gap) / rate, torch.inf), -1)
    top = density.amax(-1, keepdim=True)
    audible = density > FAINTEST * top.clamp(min=1e-3 * top.max())
    recorded = density.masked_fill(heard_at > recorded_seconds - 0.1, torch.nan)
    noise = recorded.nanquantile(0.2, -1, keepdim=True).nan_to_num().maximum(1e-9 * top)
    rising = (recorded > RISE * lowest.maximum(noise)) & audible & swept
    # Sooner than this, it may be an echo.
    if not (rising & (lag > LONGEST_PRE_DELAY)).any():
        return response, None
    sunk = lowest < 2 * noise
    gain = torch.where(sunk & (density > 3 * noise), 1.5 * noise / density, 1).sqrt()
    cleaned = SURVEY_STFT.inverse(spectrum * gain.to(response), rate, response.shape[-1])
    if not (rising & (~sunk | (heard_at < len(sent.sweep) / rate))).any():
        return cleaned, None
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
    return cleaned, Stray(start, stop, (covered.cumsum(-1) == 0).sum(-1) * step)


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
