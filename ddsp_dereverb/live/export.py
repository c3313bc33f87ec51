"""The live model and the separators as ONNX graphs, with their transforms inside."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ddsp_dereverb.dereverb.live import LiveChain
from ddsp_dereverb.dsp import pairs
from ddsp_dereverb.dsp.levels import peak_scale
from ddsp_dereverb.dsp.stft import Parts, frame_sizes, make_window
from ddsp_dereverb.dsp.streaming import Recall
from ddsp_dereverb.live.graph import CONTROLS, FORMAT_VERSION
from ddsp_dereverb.methods import Reductions
from ddsp_dereverb.networks.masking import MaskNetwork, Separation

OPSET, MOST_FOLDED = 18, 1 << 22


def as_onnx(
    module: nn.Module,
    inputs: Mapping[str, Tensor],
    outputs: Sequence[str],
    facts: Mapping[str, object],
    dynamic_shapes: Any = None,
) -> bytes:
    """`inputs` are examples by name, and `facts` become the metadata."""
    from onnxscript import optimizer  # slow to import

    # With a length left open, torch's cache of shapes costs more time than it saves.
    caching = torch._dynamo.config.patch(fake_tensor_cache_enabled=not dynamic_shapes)
    # The exporter reports on its own workings, which a user can do nothing about.
    level = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"), torch.no_grad(), caching:
            program: Any = torch.onnx.export(
                module,
                tuple(inputs.values()),
                input_names=list(inputs),
                output_names=list(outputs),
                dynamic_shapes=dynamic_shapes,
                opset_version=OPSET,
                dynamo=True,
                optimize=False,  # it takes our floors, such as + 1e-12, for adding nothing
                verbose=False,
            )
            optimizer.inline(program.model)
            limits = {"input_size_limit": MOST_FOLDED, "output_size_limit": MOST_FOLDED}
            optimizer.fold_constants(program.model, onnx_shape_inference=True, **limits)
            optimizer.remove_unused_nodes(program.model)
    finally:
        logging.disable(level)
    model = program.model_proto
    # The exporter notes each node's source lines, with the paths of this machine.
    for part in (model, model.graph, *model.graph.node, *model.graph.value_info):
        del part.metadata_props[:]
    for key, value in {"format_version": FORMAT_VERSION, **facts}.items():
        model.metadata_props.add(key=key, value=str(value))
    return bytes(model.SerializeToString())


class OneHop(nn.Module):
    """`(audio, state) -> (audio, state)`. The channels of `audio` are interleaved."""

    def __init__(self, chain: LiveChain, channels: int) -> None:
        super().__init__()
        self.chain, self.channels = chain, channels
        with torch.no_grad():
            self.shapes = [each.shape for each in chain.step(torch.zeros(channels, chain.hop))[1]]
        self.sizes = [CONTROLS, *(shape.numel() for shape in self.shapes)]

    def forward(self, audio: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        controls, *flat = state.split(self.sizes)
        recall = Recall(tuple(map(torch.reshape, flat, self.shapes)))
        chunk = audio.view(1, -1, self.channels).mT
        gains = torch.tensor(self.chain.gains) + controls
        cleaned = self.chain.advance(chunk, gains, recall).mT.flatten()
        return cleaned, torch.cat([controls, *(each.flatten() for each in recall.state)])


def live_graph(chain: LiveChain, channels: int = 1) -> bytes:
    """The content of an ONNX file, for a chain on the CPU in float32."""
    module = OneHop(chain, channels)
    facts = {
        "sample_rate": chain.rate,
        "channels": channels,
        "hop_samples": chain.hop,
        "latency_samples": chain.latency_samples,
        **Reductions().but(chain.reverb_reduction, chain.noise_reduction)._asdict(),
    }
    inputs = {"audio": torch.zeros(chain.hop * channels), "state": torch.zeros(sum(module.sizes))}
    return as_onnx(module, inputs, ["cleaned", "next_state"], facts)


class RealMasking(nn.Module):
    """A `MaskNetwork` for `(channel, time)`, with real transforms that take any length."""

    def __init__(self, network: MaskNetwork) -> None:
        super().__init__()
        self.network, self.channels, self.target = network, network.channels, network.target

    def forward(self, audio: Tensor, rate: int) -> Tensor:
        transform, samples = self.network.transform, audio.shape[-1]
        size, hop = frame_sizes(rate, transform.frame, transform.hop)
        items, window = audio.reshape(-1, self.channels, samples), make_window("sine", size, audio)
        scale, count = peak_scale(items), (samples + hop - 1) // hop + 2
        hops = pad(items / scale, (hop, (count - 1) * hop - samples)).unflatten(-1, (count, hop))
        spectrum = pairs.rfft(torch.cat([hops[:, :, :-1], hops[:, :, 1:]], -1) * window)
        masks = self.network.masks(Parts(*spectrum.transpose(2, 4).unbind(3)), rate)
        frames = pairs.irfft((masks.mT[..., None, :] * spectrum[:, None]).sum(2), size) * window
        kept = (frames[:, :, :-1, hop:] + frames[:, :, 1:, :hop]).flatten(2)
        return (kept.narrow(-1, 0, samples) * scale).reshape(audio.shape)


class WholeClip(nn.Module):
    def __init__(self, network: MaskNetwork, rate: int) -> None:
        super().__init__()
        self.separation, self.rate = Separation(RealMasking(network)), rate  # type: ignore[arg-type]

    def forward(self, audio: Tensor) -> tuple[Tensor, Tensor]:
        stems: tuple[Tensor, Tensor] = self.separation(audio, self.rate)
        return stems


def separator_graph(network: MaskNetwork, rate: int, channels: int) -> bytes:
    """`audio -> (dialogue, background)`, each `(channel, time)` of any length."""
    facts = {"sample_rate": rate, "channels": channels}
    # The exporter spells out each step of an LSTM, so that gets two. A single one would stay fixed.
    is_recurrent = any(isinstance(part, nn.LSTM) for part in network.modules())
    samples = round(rate * (2.5 * network.transform.hop if is_recurrent else 0.5))
    example, lengths = {"audio": torch.zeros(channels, samples)}, [{1: torch.export.Dim.AUTO}]
    module = WholeClip(network, rate).eval()
    return as_onnx(module, example, ["dialogue", "background"], facts, lengths)
