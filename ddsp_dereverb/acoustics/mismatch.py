"""Why a recording does not hold the sweep that it was given with, or not all of it."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from ddsp_dereverb.acoustics.complex_response import Excitation, swept_band
from ddsp_dereverb.acoustics.distortion import CLIPPED
from ddsp_dereverb.acoustics.kinds import Kind, identify_sound, wrong_kind
from ddsp_dereverb.acoustics.traits import Glide, find_glide, for_listening
from ddsp_dereverb.dsp.curves import interpolate
from ddsp_dereverb.dsp.levels import TINY, clipped_samples
from ddsp_dereverb.dsp.stft import STFT, power
from ddsp_dereverb.dsp.sweeps import fade
from ddsp_dereverb.errors import InputError, Message

TONE_STFT = STFT(0.064, 0.032)
STOPPED_EARLY = Message(
    "stopped_early",
    "the recorder was stopped before the sweep had ended",
    "record it again, and stop a few seconds after the sound has died away",
)
STARTED_LATE = Message(
    "started_late",
    "the sweep had begun before the recording did",
    "record it again, and start the recorder sooner",
)


def check_played(played: Tensor, rate: int) -> None:
    """Refuse what cannot have been played to measure a room. All that keeps one level can."""
    if not played.any():
        raise InputError("silent", "the sweep is silent", "give the file that was played")
    lasts = (played.abs().amax(0) > 0.5 * played.abs().max()).sum() > rate // 20
    if lasts and unevenness_db(played, rate) < 0.5:
        return
    if (kind := identify_sound(played, rate).kind) in (Kind.IMPULSE, Kind.SPEECH):
        raise InputError(wrong_kind(kind, "this is not the sweep that was played"))


def unevenness_db(sweep: Tensor, rate: int) -> float:
    """How much the level of `(channel, time)` audio varies while it sounds. A room adds 3 dB."""
    peaks = max_pool1d(sweep.detach().abs().amax(0, keepdim=True), rate // 40, ceil_mode=True)[0]
    low, high = peaks[peaks > 0.1 * peaks.max()].quantile(peaks.new_tensor([0.25, 0.75]))
    return float(20 * (high / low).log10())


def check_order(recorded: Tensor, played: Tensor, rate: int) -> None:
    bare = unevenness_db(recorded, rate) < 0.1 and not clipped_samples(recorded).any()
    if bare and unevenness_db(played, rate) > 1.5:
        sounds = (identify_sound(each, rate).kind for each in (recorded, played))
        if all(kind == Kind.SWEEP for kind in sounds):
            cause = "this is the bare sweep, and what was given as the sweep is its recording"
            raise InputError("swapped", cause, "swap the two files")


def sounding_span(recorded: Tensor) -> tuple[int, int]:
    """Without the digital silence that an editor or a codec puts around `(time,)` audio."""
    sounding = (recorded.diff().abs() > 1e-7).nonzero()
    return (int(sounding[0]), int(sounding[-1]) + 2) if len(sounding) else (0, len(recorded))


def as_heard(recorded: Tensor, sent: Excitation, start: int) -> tuple[Excitation, list[Message]]:
    """With the band that `(time,)` audio holds of a sweep from `start`, and what cut any off."""
    sweep, rate = sent.sweep.detach(), sent.rate
    first, last = (max(edge - start, 0) for edge in sounding_span(recorded))
    whole, band, missed = sent.band_hz, sent.band_hz, []
    for message, part in (STARTED_LATE, sweep[first:]), (STOPPED_EARLY, sweep[:last]):
        if rate // 50 < len(part) < len(sweep):
            low, high = swept_band(fade(part, rate // 100, rate // 100), rate)
            band = max(low, band[0]), min(high, band[1])
            if low > max(1.2 * whole[0], 80) or high < whole[1] / 1.2:
                missed.append(message)
    return sent._replace(band_hz=band), missed


def arrives_at_once(pulses: Tensor, sent: Excitation) -> bool:
    """Whether all bands begin together. Any other sound than the sweep stays smeared in time."""
    transform, rate = STFT(0.016, 0.004), sent.rate
    density, hz = power(transform(pulses, rate)).sum(0), transform.frequencies(rate, pulses)
    low, high = max(sent.band_hz[0], 200), min(sent.band_hz[1], 10_000)
    if high < 1.5 * low:
        return False
    edges = (low * (high / low) ** torch.linspace(0, 1, 11)).to(hz)[:, None]
    envelopes = ((hz >= edges[:-1]) & (hz < edges[1:])).to(density) @ density
    peak = envelopes.amax(-1, keepdim=True)
    stands_out = peak[:, 0] > 20 * envelopes.median(-1).values
    onsets = (envelopes > 0.15 * peak).byte().argmax(-1)[stands_out]
    if len(onsets) < 3:
        return False
    together = ((onsets[:, None] - onsets).abs() <= 3).sum(-1).max()
    return bool(together >= max(0.6 * len(onsets), 3))


def cut_in_mid_tone(recorded: Tensor, rate: int) -> Message | None:
    """If `(time,)` audio is one tone at a time, and is loud at one end and quiet at the other."""
    density = power(TONE_STFT(recorded[slice(*sounding_span(recorded))].cpu(), rate))[1:]
    hz = TONE_STFT.frequencies(rate, density)[1:]
    tones, energy = hz[density.argmax(0)], density.sum(0)
    near = (hz[:, None] - tones).abs() <= 0.3 * tones + 2 * hz[0]
    if (density * near).sum() < 0.9 * energy.sum():
        return None
    opening, ending = energy[:4].max(), energy[-5:].max()
    if ending > 10 * opening and ending > 0.01 * energy.max():
        return STOPPED_EARLY
    # A response is loudest at its start too, but stays on no tone for long.
    moves = tones[energy > 0.03 * energy.max()].unique().numel() > 4
    opens_loud = opening > 10 * ending and opening > 0.1 * energy.max()
    return STARTED_LATE if opens_loud and moves else None


def is_another(heard: Glide, played: Glide) -> bool:
    """Whether two sweeps take a different time over the tones that they share."""
    hz, order = played.hz.sort()
    shared = (heard.hz > hz[0]) & (heard.hz < hz[-1])
    if shared.sum() < 8:
        return False
    lag = heard.seconds[shared] - interpolate(played.seconds[order], hz, heard.hz[shared])
    early, late = lag.quantile(torch.tensor([0.15, 0.85]))
    return bool(late - early > 0.03 + 0.03 * (heard.seconds[-1] - heard.seconds[0]))


def glide_in(audio: Tensor, rate: int) -> Glide | None:
    return find_glide(for_listening(audio[None], rate))[0]


def check_glides(recorded: Tensor, sent: Excitation) -> None:
    """Refuse `(time,)` audio that has no gliding tone, though `sent` would be known by one."""
    if not glide_in(recorded, sent.rate) and glide_in(sent.sweep, sent.rate):
        raise InputError(why_not_the_sweep(recorded, sent))


def why_not_the_sweep(recorded: Tensor, sent: Excitation) -> Message:
    """For `(time,)` audio that `sent` does not turn into a pulse. The surest cause comes first."""
    denial, rate = f"the recording is not of this {sent.name}", sent.rate
    sound = identify_sound(recorded, rate)
    if sound.glide and (played := glide_in(sent.sweep, rate)):
        if sound.glide.rises != played.rises:
            cause = f"{denial}, but of one that runs the other way"
            remedy = "check that a sweep and an inverse filter have not been mixed up"
            return Message("another_sweep", cause, remedy)
        if is_another(sound.glide, played):
            cause = f"{denial}, but of one with another length or range"
            return Message("another_sweep", cause, "give the file that was played")
    if cut := cut_in_mid_tone(recorded, rate):
        return cut
    if sound.kind not in (Kind.SWEEP, Kind.OTHER):
        return wrong_kind(sound.kind, denial)
    if clipped_samples(recorded[None]).any():
        return CLIPPED
    if len(recorded) < len(sent.sweep):
        lasts, needed = len(recorded) / rate, len(sent.sweep) / rate
        cause = f"the recording is too short: it lasts {lasts:.1f} s, and the sweep {needed:.1f} s"
        remedy = "start the recorder before the sweep, and stop it a few seconds after"
        return Message("part_missed", cause, remedy)
    energy = power(TONE_STFT(recorded.cpu(), rate)).sum(0)
    stands_out = energy.quantile(0.9) / (energy.quantile(0.03) + TINY) > 100
    if sound.kind == Kind.SWEEP and stands_out:
        cause = f"{denial}, or its timing was changed by dropouts or by an effect"
        return Message("another_sweep", cause, "give the matching file, or record another take")
    remedy = "give the matching file, or record the sweep again, louder or in a quieter room"
    return Message("not_the_sweep", f"{denial}, or is drowned in noise", remedy)
