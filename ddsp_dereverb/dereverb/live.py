"""The live method: the causal network, the room and noise controls, and a make-up gain."""

import math
from typing import ClassVar

import torch
from torch import Tensor, nn

from ddsp_dereverb.dereverb.restoring import BAND_HZ, LONGEST_T60, SUSPECTED, TAIL_ENERGY
from ddsp_dereverb.dsp import pairs
from ddsp_dereverb.dsp.checks import Described, check_rate
from ddsp_dereverb.dsp.stft import full_precision, waveform
from ddsp_dereverb.dsp.streaming import Recall, State, finite
from ddsp_dereverb.errors import InputError
from ddsp_dereverb.methods import Reductions
from ddsp_dereverb.networks.live import FRAME, FRAMES_PER_CALL, HOP, Found, LiveNetwork
from ddsp_dereverb.streams import check_hops

RING = 10 ** (-6 * HOP / LONGEST_T60)
# The make-up gain follows about this much of the past, and adds at most 10 dB.
MAKEUP_DECAY, MOST_MAKEUP = math.exp(-HOP / 15), 3.2
# A sample past full scale that is this many times its hop's mean is a fault, and no sound.
WILD_CREST = 30


def without_spikes(chunk: Tensor, hop: int) -> Tensor:
    """One would set the levels that the network and the make-up gain follow, for many seconds."""
    hops = finite(chunk).unflatten(-1, (-1, hop))
    limit = (WILD_CREST * hops.abs().mean(-1, keepdim=True)).clamp(min=1)
    return torch.where(hops.abs() <= limit, hops, 0).flatten(-2)


def shared_power(spectrum: Tensor) -> Tensor:
    """`(batch, frame, freq)`: one for all channels, which keeps directions."""
    return pairs.power(spectrum).mean(1).squeeze(-2)


class LiveChain(Described):
    """`LiveDereverb` with the network that it is given."""

    units: ClassVar = {"rate": "Hz", "latency": "s", "makeup": ""}

    def __init__(
        self,
        rate: int,
        network: LiveNetwork,
        *,
        noise_reduction: float | None = None,
        reverb_reduction: float | None = None,
        makeup: bool = True,
    ) -> None:
        super().__init__()
        check_rate(rate)
        if not isinstance(network, LiveNetwork):
            cause = f"a {type(network).__name__} cannot run live"
            raise InputError("wrong_weights", cause, "train with experiment=live")
        self.rate, self.network, self.makeup = rate, network, makeup
        self.transform = network.transform(rate)
        self.hop, self.latency_samples = self.transform.hop, self.transform.delay
        self.noise_reduction, self.reverb_reduction = noise_reduction, reverb_reduction
        _ = self.gains

    @property
    def latency(self) -> float:
        """The most seconds that a `Stream` holds back: `latency_samples`, and a hop that fills."""
        return (self.latency_samples + self.hop) / self.rate

    @property
    def gains(self) -> tuple[float, float]:
        """What stays of the room and of the noise."""
        return Reductions().but(self.reverb_reduction, self.noise_reduction).gains

    def _makeup(self, powers: Tensor, room: Tensor, recall: Recall) -> Tensor:
        """From the `(batch, frame, 2, freq)` powers of the voice in its room, and without it."""
        band = slice(*(round(hz * FRAME) for hz in BAND_HZ))
        before, after = recall.fading_sum(powers[..., band].sum(-1), MAKEUP_DECAY).split(1, -1)
        after = after + room * room * (before - after)
        return (before / after).sqrt().clamp(1 / MOST_MAKEUP, MOST_MAKEUP)[:, None, :, None]

    def _mixed(self, found: Found, gains: Tensor, recall: Recall) -> Tensor:
        """As in the default, what is neither voice nor noise is the room, if it can be."""
        room, noise_gain = gains.clamp(0, 1).split(1)
        rest = found.heard - found.voice - found.noise
        voice, noise, other = map(shared_power, (found.voice, found.noise, rest))
        suspected = noise + SUSPECTED * other
        ringing = TAIL_ENERGY * (1 - RING) * recall.fading_sum(voice, RING)
        missed = suspected / (suspected + ringing)
        tail = rest * (1 - missed)[:, None, :, None]
        kept = found.voice + room * tail
        if self.makeup:
            powers = torch.stack([shared_power(found.voice + tail), voice], 2)
            kept = kept * self._makeup(powers, room, recall)
        # As `Reductions.missed_gain`: none of it stays in the default's faint floor.
        faded_in = (Reductions().noise_db + 20 * (noise_gain + 1e-9).log10()) / 3
        return kept + noise_gain * (found.noise + faded_in.clamp(0, 1) * (rest - tail))

    def advance(self, chunk: Tensor, gains: Tensor, recall: Recall) -> Tensor:
        """`step` for `(batch, channel, time)`, with the two `gains` as a tensor."""
        found = self.network(without_spikes(chunk, self.hop), self.rate, recall=recall)
        with full_precision(chunk):
            frames = pairs.irfft(self._mixed(found, gains, recall), self.transform.size)
            return self.transform.added(frames, recall)

    def step(self, chunk: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        """Whole hops of `(..., channel, time)`, `latency_samples` later, and the next state."""
        items = waveform(chunk, 2)
        check_hops(chunk.shape[-1], self.hop)
        items, outputs, state = items.reshape(-1, *chunk.shape[-2:]), [], state or ()
        for part in items.split(FRAMES_PER_CALL * self.hop, -1):
            recall = Recall(state)
            outputs.append(self.advance(part, items.new_tensor(self.gains), recall))
            state = recall.state
        return torch.cat(outputs, -1).reshape(chunk.shape), state

    def forward(self, audio: Tensor) -> Tensor:
        """A whole `(..., channel, time)` clip, aligned and as long."""
        late, samples = self.latency_samples, waveform(audio, 2).shape[-1]
        padded = nn.functional.pad(audio, (0, late + -(samples + late) % self.hop))
        return self.step(padded)[0][..., late : late + samples]
