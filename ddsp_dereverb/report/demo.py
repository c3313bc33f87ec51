"""The main job from end to end, in a simulated room."""

import random
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddsp_dereverb.batches import BatchOptions, dereverb_files
from ddsp_dereverb.dsp.convolution import convolve
from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.dsp.sweeps import measurement_sweep
from ddsp_dereverb.errors import FileError
from ddsp_dereverb.from_files import build_dereverb, calibrate_file, read_at_rate
from ddsp_dereverb.io.atomic import check_output
from ddsp_dereverb.io.audio import read_audio, write_audio
from ddsp_dereverb.io.saved import save_room
from ddsp_dereverb.metrics.intrusive import align, si_sdr, spectral_distance
from ddsp_dereverb.report.pages import before_after_picture
from ddsp_dereverb.simulation.rooms import SimulatedRoom, coloured_noise

NAMES = ("sweep.wav", "recorded.wav", "demo.room", "dry.wav", "before.wav", "after.wav", "demo.png")
RATE, LONGEST_SECONDS = 48_000, 20
# Synthetic speech, from `scripts/make_demo_voice.py`. `models/credits.md` has its source.
VOICE = Path(__file__).with_name("demo_voice.flac")


def dry_sound(path: Path) -> Tensor:
    """The loudest channel of a file."""
    audio = read_at_rate(path, RATE, LONGEST_SECONDS)
    if audio.shape[-1] < RATE / 2 or audio.abs().max() < 1e-7:
        remedy = "give a few seconds of dry speech or drums"
        raise FileError(path, "too_short", "is silent or very short", remedy)
    audio = audio[audio.std(-1).argmax(), None]
    return 0.5 * audio / audio.abs().max()


@torch.no_grad()
def run_demo(folder: Path, dry_file: Path | None = None, overwrite: bool = False) -> dict[str, Any]:
    """Write the files of each step into `folder`, and return what was measured."""
    sweep, recorded, profile, original, before, after, picture = (folder / name for name in NAMES)
    for name in NAMES:
        check_output(folder / name, [dry_file] if dry_file else [], overwrite)
    rng = random.Random(0)
    dry = pad(dry_sound(dry_file or VOICE), (0, RATE))
    taps = SimulatedRoom(drr_db=-3).response(RATE, rng)
    write = partial(write_audio, rate=RATE, subtype="PCM_24", overwrite=overwrite)

    def record(path: Path, audio: Tensor) -> Tensor:
        heard = convolve(audio, taps)[:, : audio.shape[-1]]
        heard = heard + 0.003 * rms(heard) * coloured_noise(tuple(heard.shape), RATE, rng)
        heard = 0.5 * heard / heard.abs().max()
        write(path, heard)
        return heard

    write(sweep, played := measurement_sweep(RATE))
    write(original, dry)
    record(recorded, pad(played, (RATE // 3, 0)))
    wet = record(before, dry)
    room = calibrate_file(recorded, sweep)
    save_room(room, profile, overwrite)
    options = BatchOptions(overwrite=overwrite)
    (result,) = dereverb_files([before], after, build_dereverb(profile), options)
    if result.error:
        raise result.error
    cleaned, _ = read_audio(after)
    before_after_picture(picture, wet, cleaned, RATE, overwrite)
    pair = align(dry, torch.cat([wet, cleaned]), RATE)
    return {
        "output": folder,
        "t60": room.t60,
        "method": result.method,
        "si_sdr_db": si_sdr(dry, pair).tolist(),
        "spectral_distance_db": spectral_distance(dry, pair, RATE).tolist(),
    }
