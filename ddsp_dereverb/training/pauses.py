"""A room's noise, from the pauses of takes that were recorded there."""

import functools
import itertools
import math
import random
import statistics
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.dsp.stft import STFT, power
from ddsp_dereverb.dsp.sweeps import fade
from ddsp_dereverb.errors import FileError, Message, warn
from ddsp_dereverb.training.corpus import Folders, Noises, Piece, load

RATE, TRANSFORM, SMOOTHED_FRAMES = 8000, STFT(0.032, 0.016), 7
# Each band has its own floor, or rumble would hide a soft voice.
EDGES_HZ = (100, 400, 900, 1800, 3600)
FLOOR_SHARE, MARGIN_DB = 0.03, 5.0
# The room is still ringing when a pause starts, and the next word rises before it is noticed.
RINGING_SECONDS, RISING_SECONDS, SHORTEST_SECONDS = 0.12, 0.02, 0.15
LEAST_SECONDS = 1.0
JOINT_SECONDS = 0.02


def quiet_stretches(audio: Tensor) -> list[tuple[float, float]]:
    """From and to which second every band of `(time,)` audio at `RATE` is at its floor."""
    density, hz = power(TRANSFORM(audio, RATE)), TRANSFORM.frequencies(RATE, audio)
    edges = itertools.pairwise(EDGES_HZ)
    bands = torch.stack([density[(hz >= low) & (hz < high)].sum(0) for low, high in edges])
    levels = avg_pool1d(bands, SMOOTHED_FRAMES, 1, SMOOTHED_FRAMES // 2, count_include_pad=False)
    # Digital silence was left by a gate or an edit, and says nothing of the room.
    muted = (bands.sum(0, keepdim=True) == 0).float()
    sounding = avg_pool1d(muted, SMOOTHED_FRAMES + 2, 1, SMOOTHED_FRAMES // 2 + 1)[0] == 0
    if not sounding.any():
        return []
    floors = levels[:, sounding].quantile(FLOOR_SHARE, 1, keepdim=True)
    quiet = sounding & (levels <= floors * 10 ** (MARGIN_DB / 10)).all(0)
    found, now, step = [], 0.0, TRANSFORM.seconds_per_frame(RATE)
    for is_quiet, frames in itertools.groupby(quiet.tolist()):
        start, now = now + RINGING_SECONDS, now + step * len(list(frames))
        stop = min(now, len(audio) / RATE) - RISING_SECONDS
        found += [(start, stop)] * (is_quiet and stop - start >= SHORTEST_SECONDS)
    return found


@functools.lru_cache(4096)
def pauses_in(take: Piece) -> tuple[list[Piece], float | None]:
    """And how many dB the rest lies above them, unless that is noise too. Both splits ask."""
    audio = take.read()[0]
    audio = audio - audio.mean() * (audio != 0)
    stretches = quiet_stretches(resample(audio, take.rate, RATE))
    spans = [(round(start * take.rate), round(stop * take.rate)) for start, stop in stretches]
    if not spans:
        return [], None
    noise = torch.cat([audio[start:stop] for start, stop in spans]).double().square().mean()
    ratio = float(audio[audio != 0].double().square().mean() / noise) - 1
    pauses = [replace(take, start=take.start + start, frames=stop - start) for start, stop in spans]
    return pauses, 10 * math.log10(ratio) if ratio > 1 else None


class Pauses(Noises):
    """The pauses of the takes in some folders. The last of them are for validation."""

    def __init__(self, folders: Folders = None, split: str = "all") -> None:
        self.snr_db: dict[str, float] = {}
        super().__init__(folders, split, by_file=True)
        # For a recording of the noise alone.
        self.usual_snr_db = statistics.median(self.snr_db.values()) if self.snr_db else None

    def listed(self, folder: Path) -> list[Piece]:
        takes, pauses, heard = super().listed(folder), list[Piece](), set[str]()
        for number, take in enumerate(takes):
            group = f"{folder} {number}"
            found, snr_db = pauses_in(replace(take, group=group))
            pauses += found
            if found:
                heard.add(take.group)
            if snr_db is not None:
                self.snr_db[group] = snr_db
        if sum(pause.seconds for pause in pauses) < LEAST_SECONDS:
            cause = f"has less than {LEAST_SECONDS:g} s of pauses to take the noise from"
            remedy = "add a recording of the room while nobody speaks"
            raise FileError(folder, "no_pauses", cause, remedy)
        if idle := {take.group for take in takes} - heard:
            cause = f"no pause was found in {len(idle)} of the takes, such as {min(idle)}"
            message = Message("few_pauses", f"{cause}, so the noise is that of the others")
            warn(message.about(folder))
        return pauses

    in_split = Noises.split_one_group

    def noise(self, samples: int, rate: int, rng: random.Random) -> tuple[Tensor, float | None]:
        """`(1, samples)` of pauses end to end at an RMS of 1, and the SNR of a take."""
        joint, first = round(JOINT_SECONDS * rate), self.pick(rng)
        noise, pause, end = torch.zeros(1, samples + joint), first, 0
        while end < noise.shape[-1]:
            part = load(pause, rate)[:1]
            part = part[:, rng.randrange(part.shape[-1] // 4 + 1) :]
            # The root of a raised cosine keeps the power of unrelated sounds across a joint.
            ramps = fade(torch.ones_like(part), joint, joint).sqrt()
            part = part - part.mean()
            part = (part * ramps / (rms(part) + 1e-12))[:, : noise.shape[-1] - end]
            noise[:, end : end + part.shape[-1]] += part
            pause, end = self.pick(rng), end + max(ramps.shape[-1] - joint, 1)
        return noise[:, joint:], self.snr_db.get(first.group, self.usual_snr_db)
