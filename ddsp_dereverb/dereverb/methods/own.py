"""`own`: a user's module alone."""

from torch import Tensor

from ddsp_dereverb.dereverb.methods.base import Cleaned, Method, Stages, tidied
from ddsp_dereverb.dsp.levels import rms
from ddsp_dereverb.errors import InputError, is_out_of_memory

TRAINING_RMS = 0.05


class OwnMethod(Method):
    """Calls `module(audio, rate)` with `(batch, channel, time)` audio, as loud as in training.

    A module whose attribute `channels` is 1 gets each channel as an item of its own.
    """

    name = "own"

    def clean(self, stages: Stages, audio: Tensor, rate: int) -> Cleaned:
        module, (audio, restore) = stages.prediction, tidied(audio, rate)
        gain = TRAINING_RMS / rms(audio).clamp(min=1e-9)
        items = audio * gain
        if getattr(module, "channels", None) == 1:
            items = items.flatten(0, 1)[:, None]
        name, shape = type(module).__name__, tuple(items.shape)
        try:
            dry = module(items, rate)
        except (RuntimeError, TypeError) as error:
            if is_out_of_memory(error):
                raise
            raise InputError(
                f"{name} fails on audio shaped {shape} at {rate} Hz ({error}); it must take "
                "(audio, rate), and have the attribute channels = 1 if it is for mono"
            ) from error
        if not isinstance(dry, Tensor) or dry.shape != items.shape:
            raise InputError(f"{name} does not give audio shaped {shape}; return the input's shape")
        return Cleaned.by(self.name, dry.reshape(audio.shape) * (restore / gain))
