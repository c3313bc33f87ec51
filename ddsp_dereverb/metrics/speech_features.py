"""A loss on what the first layers of a speech recogniser see."""

from contextlib import suppress
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor
from torch.nn.functional import conv2d, gelu, layer_norm

from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.dsp.lengths import Lengths, at_rate, mean_within, of_rows, within
from ddsp_dereverb.errors import FileError, require
from ddsp_dereverb.metrics.losses import AudioLoss, random_excerpts, whole_windows
from ddsp_dereverb.metrics.restoration import SPEECH_RMS, nearer_in_level

RATE = 16_000
LAYERS, FIRST_STRIDE, STRIDE = 7, 5, 2
SEEN_SAMPLES = 400  # by each frame of the last layer
WEIGHTS_FILE = "model.safetensors"


def find_weights(model: str) -> Path:
    if Path(model).is_dir():
        return Path(model, WEIGHTS_FILE)
    hub = require("huggingface_hub", "train")
    try:
        cached = hub.try_to_load_from_cache(model, WEIGHTS_FILE)
        return Path(cached if isinstance(cached, str) else hub.hf_hub_download(model, WEIGHTS_FILE))
    except Exception as error:  # the hub's errors share no base
        cause = f"cannot be fetched from Hugging Face ({type(error).__name__})"
        remedy = f"give a folder with its {WEIGHTS_FILE}"
        raise FileError(model, "not_fetched", cause, remedy) from error


def read_front(path: Path) -> dict[str, Tensor]:
    """The kernels of a base wav2vec 2.0, and the gain and shift of its one norm."""
    names = {f"kernel_{n}": f"{n}.conv.weight" for n in range(LAYERS)}
    names |= {"gain": "0.layer_norm.weight", "shift": "0.layer_norm.bias"}
    with suppress(OSError, SafetensorError), safe_open(path, "pt") as file:
        keys = {key.partition("extractor.conv_layers.")[2]: key for key in file.keys()}  # noqa: SIM118
        if keys.keys() - {""} == set(names.values()):
            return {name: file.get_tensor(keys[key]).float() for name, key in names.items()}
    cause = "holds no wav2vec 2.0 of the base kind"
    raise FileError(path, "wrong_weights", cause, "use facebook/wav2vec2-base-960h")


class SpeechFeatureLoss(AudioLoss):
    """The mean absolute difference of wav2vec 2.0's convolutional features, after a layer norm.

    The model stays frozen. Its first norm takes the target's statistics for both sounds, so that
    it cannot hide a change of colour.

    Args:
        model: A name on Hugging Face, which is downloaded once, or a folder that holds the model.
        seconds: Of each item, from a random start. Without gradients, from the middle.
        half: Run it in bfloat16, which is faster where the processor has that.
    """

    def __init__(
        self, model: str = "facebook/wav2vec2-base-960h", seconds: float = 3.0, half: bool = False
    ) -> None:
        super().__init__()
        self.seconds, self.in_half = seconds, half
        for name, value in read_front(find_weights(model)).items():
            self.register_buffer(name, value, persistent=False)

    def first_layer(self, target: Tensor, lengths: Lengths = None) -> tuple[Tensor, Tensor]:
        """For `(item, time)` audio, each item's kernels and shifts with the norm folded in."""
        kernels = self.get_buffer("kernel_0")[:, 0].T
        windows = target.unfold(-1, len(kernels), FIRST_STRIDE)
        counts = whole_windows(lengths, len(kernels), FIRST_STRIDE)
        mean = mean_within(windows.mT, counts).mT
        centred = within((windows - mean).mT, counts)
        count = windows.shape[1] if counts is None else counts[:, None, None]
        covariance = centred @ centred.mT / count
        variance = (kernels * (covariance @ kernels)).sum(1, keepdim=True).relu()
        kernels = kernels * (self.get_buffer("gain") * (variance + 1e-5).rsqrt())
        return kernels, self.get_buffer("shift") - mean @ kernels

    def features(self, audio: Tensor, kernels: Tensor, shifts: Tensor) -> Tensor:
        hidden = audio.unfold(-1, kernels.shape[1], FIRST_STRIDE) @ kernels + shifts
        # As an image with its channels last in memory, since `conv1d` would rearrange each layer.
        hidden = hidden[:, None].permute(0, 3, 1, 2)
        with torch.autocast(audio.device.type, torch.bfloat16, self.in_half):
            for layer in range(1, LAYERS):
                kernel = self.get_buffer(f"kernel_{layer}")[:, :, None]
                hidden = conv2d(gelu(hidden), kernel, stride=(1, STRIDE))
        return layer_norm(gelu(hidden[:, :, 0].to(audio.dtype).mT), hidden.shape[1:2])

    def compare(self, estimate: Tensor, target: Tensor, rate: int, own: Lengths) -> Tensor:
        both = torch.stack([nearer_in_level(estimate, target, 1.0, own), target], 2).flatten(0, 1)
        own = of_rows(own, len(both))
        both, own = resample(both / SPEECH_RMS, rate, RATE, own), at_rate(own, rate, RATE)
        first, sounding = self.first_layer(both[:, 1].detach(), own), both[:, 1].any(-1)
        both, own = random_excerpts(both, round(self.seconds * RATE), own, estimate.requires_grad)
        found, wanted = (self.features(x, *first) for x in (both[:, 0], both[:, 1].detach()))
        counts = whole_windows(own, SEEN_SAMPLES, FIRST_STRIDE * STRIDE ** (LAYERS - 1))
        return (mean_within((found - wanted).abs().mean(2), counts)[:, 0] * sounding).mean()
