"""Refusing tensors that cannot be the audio that the caller meant."""

from torch import Tensor

from ddsp_dereverb.errors import InputError


def check_audio(audio: Tensor, rate: int) -> None:
    if not 8000 <= rate <= 192_000:
        raise InputError(f"the rate is {rate} Hz; resample to one from 8000 to 192000")
    if audio.ndim > 1 and audio.shape[-2] > 64:
        raise InputError(f"the audio has {audio.shape[-2]} channels; give (..., channel, time)")
    # Looking would make a GPU wait, so only CPU tensors are searched.
    if audio.is_cpu and not audio.detach().float().sum().isfinite():
        raise InputError("the audio holds NaN or infinite samples; repair it first")
