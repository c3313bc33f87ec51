"""The module that runs a method on a recording, with the checks that all methods share."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from ddsp_dereverb.dereverb import alone
from ddsp_dereverb.dereverb.arrays import envelope_products, linked_channels
from ddsp_dereverb.dereverb.ciba.deconvolution import DecayedDeconvolution
from ddsp_dereverb.dereverb.cleaned import Cleaned, Gatherer
from ddsp_dereverb.dereverb.mixdown import CEILING, Mixdown, lowering
from ddsp_dereverb.dereverb.programme.levels import measure_levels
from ddsp_dereverb.dereverb.programme.music import Rulings
from ddsp_dereverb.dereverb.programme.plan import Wishes
from ddsp_dereverb.dereverb.programme.stretches import Stretch, beyond_the_end, checked
from ddsp_dereverb.dereverb.restoring.chain import RestoringChain
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dsp.blocks import BlockGrid
from ddsp_dereverb.dsp.lengths import (
    GivenLengths,
    Lengths,
    as_batch,
    beside,
    checked_audio,
    flattened,
    listed,
    stacked,
    takes_lengths,
)
from ddsp_dereverb.dsp.levels import peak_scale
from ddsp_dereverb.dsp.parallel import Memory
from ddsp_dereverb.dsp.stft import at_least_single, waveform
from ddsp_dereverb.errors import InputError, Message, warn
from ddsp_dereverb.methods import METHODS, MUSIC
from ddsp_dereverb.reductions import Reductions

# No inverse is taken to ring for longer, in seconds.
LONGEST_CONTEXT = 3.0


class Chain(nn.Module):
    """`Dereverb` with the parts that it is given. Those that its method does not run are None.

    Attributes:
        restoring: The default, for `auto` and `neural`.
        linear: Ciba's chain, for `inverse` and `cepstral`.
        prediction: The `MAR` of `mar`, or the module of `own`.
        network: The network of `live` or `quick`, or a mask that follows `restoring`'s prediction.
        block, context, shortest: In seconds, the block that a long file is cut into, the context
            on each side of that, and the shortest clip that is cleaned.
        rulings: Treatments for single pieces of music, which overrule `music`.
    """

    block, context, shortest = 30.0, LONGEST_CONTEXT, 0.25
    rulings: Rulings = ()

    def __init__(
        self,
        room: Room | Sequence[Room] | None,
        method: str,
        mix: float = 1.0,
        *,
        restoring: RestoringChain | None = None,
        linear: DecayedDeconvolution | None = None,
        prediction: nn.Module | None = None,
        network: nn.Module | None = None,
        noise_reduction: float | None = None,
        reverb_reduction: float | None = None,
        music: str | None = None,
        keep: Sequence[Stretch] = (),
    ) -> None:
        super().__init__()
        self.restoring, self.linear = restoring, linear
        self.prediction, self.network = prediction, network
        self.method, self.mix, self.keep = method, mix, checked(keep)
        self.rooms = list(room) if isinstance(room, Sequence) else []
        self.room = next(iter(room), None) if isinstance(room, Sequence) else room
        if room is not None and not all(isinstance(x, Room) for x in (self.room, *self.rooms)):
            cause = "these are not room profiles"
            remedy = "give a Room, or a list with a Room for each item of the batch"
            raise InputError(Message("bad_setting", cause, remedy))
        if room is None and METHODS[method].room == "needed":
            cause = f"the {method} method needs a room profile"
            raise InputError(Message("needs_room", cause, "give one as `room`"))
        if not 0 <= mix <= 1:
            remedy = "give 0 (as recorded) to 1 (fully cleaned)"
            raise InputError(Message("bad_setting", f"the mix is {mix}", remedy))
        self._set_controls(reverb_reduction, noise_reduction, music)
        if self.restores:
            # The network's clips are a few seconds long, and prediction reaches back 0.7 s.
            self.block, self.context = self.block if room is None else 24.0, 1.5
        for each in filter(None, [self.room, *self.rooms]):
            # An inverse rings longer than its room. A T60 that is NaN counts as long.
            self.context = max(self.context, min(LONGEST_CONTEXT, 2 * each.t60))

    def _set_controls(
        self, reverb_db: float | None, noise_db: float | None, music: str | None
    ) -> None:
        if (reverb_db, noise_db) != (None, None) and not self.can_reduce:
            cause = "this method or these weights cannot set the noise apart from the room"
            remedy = "use the default, or leave out the noise and reverb reductions"
            raise InputError(Message("no_reductions", cause, remedy))
        if music not in (None, *MUSIC):
            cause, remedy = f"cannot {music!r} music", f"choose from {', '.join(MUSIC)}"
            raise InputError(Message("bad_setting", cause, remedy))
        if music and not self.restores:
            cause = "this method or these weights cannot tell music from the rest"
            remedy = "use the default, or name stretches in `keep`"
            raise InputError(Message("no_music", cause, remedy))
        self.reductions, self.music = Reductions().but(reverb_db, noise_db), music or "auto"

    def extra_repr(self) -> str:
        settings = f"method={self.method}, mix={self.mix:g}"
        if self.can_reduce:
            settings += ", reverb_reduction={:g} dB, noise_reduction={:g} dB".format(
                *self.reductions
            )
        return f"{settings}, block={self.block:g} s, context={self.context:g} s"

    @property
    def restores(self) -> bool:
        """Whether the default's networks run, which tell voice, noise and music apart."""
        return self.restoring is not None and self.network is None

    @property
    def can_reduce(self) -> bool:
        return self.restores or self.method == "live"

    @property
    def uses_room(self) -> bool:
        return METHODS[self.method].room != "unused"

    @property
    def algorithm(self) -> str:
        """What the method and the weights come to, as the commands report it."""
        if self.method not in ("auto", "neural", "quick"):
            return self.method
        if self.method == "auto":
            return "restoring" if self.restores else "masked"
        return "restoring alone" if self.restores else "mask alone"

    @property
    def memory(self) -> Memory:
        """A profile's spectra take up what a shared heap would save."""
        return Memory() if self.room is None else Memory(more_in_a_shared_heap=1)

    @property
    def wishes(self) -> Wishes:
        room_gain, noise_gain = self.reductions.gains
        return Wishes(self.music, self.keep, room_gain, self.rulings, self.mix, noise_gain)

    def check(self, channels: int, rate: int) -> None:
        """Refuse audio that a room profile has no sensible reading for."""
        for room in (*self.rooms, self.room):
            if room and self.uses_room and room.channels not in (1, channels):
                cause = (
                    f"the room profile has {room.channels} channels and the audio has {channels}"
                )
                remedy = "calibrate with the same microphones, or with a single one"
                raise InputError(Message("other_channels", cause, remedy))

    def _run(self, audio: Tensor, rate: int, rooms: Sequence[Room], lengths: Lengths) -> Cleaned:
        """The method itself. Beyond `lengths`, the audio and the result are zeros."""
        if self.restoring is not None:
            known = {room: room.calibration("complex", rate, audio) for room in set(rooms)}
            calibration = [known[room] for room in rooms]
            if self.network is not None:
                return alone.masked(self.restoring, self.network, audio, rate, calibration, lengths)
            steps = calibration, self.reductions, self.method == "auto"
            cleaned: Cleaned = self.restoring(audio, rate, lengths=lengths, layered=steps)
            return cleaned
        if self.linear is not None:
            dry = alone.divided(self.linear, audio, rate, rooms, lengths)
        elif self.prediction is not None:
            run = alone.own if self.method == "own" else alone.predicted
            dry = run(self.prediction, audio, rate, lengths)
        elif self.method == "live":
            dry = alone.live(self.network, audio, rate, self.reductions, lengths)
        else:
            dry = alone.mask(self.network, audio, rate, lengths)
        return Cleaned.by(self.method, dry)

    def _runs_as_a_batch(self, lengths: Lengths) -> bool:
        if self.method == "cepstral":  # its frames are as long as each response
            return not self.rooms
        return lengths is None or self.prediction is None or takes_lengths(self.prediction.forward)

    def _cleaned(self, audio: Tensor, rate: int, lengths: Lengths) -> Cleaned:
        if self.rooms and len(audio) != len(self.rooms):
            cause = f"there are {len(self.rooms)} rooms for a batch of {len(audio)}"
            remedy = "give one room for each item, or a single one for all"
            raise InputError(Message("bad_shape", cause, remedy))
        rooms = (self.rooms or [self.room] * len(audio)) if self.room and self.uses_room else []
        if self._runs_as_a_batch(lengths):
            return self._run(audio, rate, rooms, lengths)
        items = enumerate(zip(audio.split(1), listed(lengths, audio), strict=True))
        parts = [self._run(x[..., :n], rate, rooms[at : at + 1], None) for at, (x, n) in items]
        # Only methods that find nothing out run their items one by one.
        return Cleaned.by(self.method, stacked([x.audio[0] for x in parts], audio.shape[-1]))

    def layered(self, audio: Tensor, rate: int, lengths: Lengths = None) -> Cleaned:
        """A `(batch, channel, time)` block with zeros for padding, ready for a `Mixdown`."""
        cleaned = self._cleaned(audio, rate, lengths)
        levels = measure_levels(audio, cleaned.audio, cleaned.layers, rate, lengths)
        return replace(cleaned, levels=levels)

    def process(self, audio: Tensor, rate: int, lengths: GivenLengths = None) -> Cleaned:
        """Clean a `(batch, channel, time)` block, without restoring its level or mixing."""
        audio, own = as_batch(waveform(audio, 3), lengths)
        self.check(audio.shape[-2], rate)
        wishes = self.wishes._replace(room_gain=None)
        return self._cleaned(audio, rate, own).decided(audio, rate, wishes)

    def forward(
        self, audio: Tensor, rate: int, lengths: GivenLengths = None, *, in_blocks: bool = False
    ) -> Tensor:
        """Dry `(..., channel, time)` audio: aligned with the input, as long, as loud, unclipped.

        An item in which the default finds only noise stays lowered, and music keeps its level.
        With `lengths`, in samples, each item of a padded batch comes out as it would alone.
        """
        audio, own = checked_audio(audio, rate, lengths)
        items, own = flattened(at_least_single(audio), own)
        self.check(items.shape[1], rate)
        samples = int(own.min()) if self.keep and own is not None else audio.shape[-1]
        for late in beyond_the_end(self.keep, samples / rate):
            warn(late.but(cause=f"the audio {late.cause}"))
        if audio.shape[-1] < self.shortest * rate:
            return audio

        peaks, links = peak_scale(items), items.new_ones(1, 1)
        if items.shape[1] > 1:
            links = linked_channels(envelope_products(items / peaks, rate, own))
        cleaned = (
            self._in_blocks(items, rate, links) if in_blocks else self.layered(items, rate, own)
        )
        mixdown = Mixdown(cleaned, self.wishes, links, rate)
        # What comes in above full scale is float that was meant to be, and keeps its level.
        ceiling = torch.full_like(peaks, CEILING).masked_fill(peaks > 1, torch.inf)
        mixed = list(
            mixdown.mixed([(items, cleaned.audio, cleaned.layers and cleaned.layers.music)])
        )
        (dry,) = mixdown.finished(mixed, lowering(mixed, ceiling))
        if own is not None:
            dry = torch.where(beside(own, dry) < self.shortest * rate, items, dry)
        return dry.reshape(audio.shape)

    def in_blocks(self, audio: Tensor, rate: int) -> Tensor:
        """`forward` for long audio, cut into the blocks that `dereverb_files` would use."""
        dry: Tensor = self(audio, rate, in_blocks=True)
        return dry

    def _in_blocks(self, items: Tensor, rate: int, links: Tensor) -> Cleaned:
        grid = BlockGrid.of(items.shape[-1], items.shape[-2], rate, self.block, self.context)
        gatherer = Gatherer(grid, rate)
        parts = [gatherer.add(self.layered(block, rate)) for block in grid.split(items)]
        return gatherer.whole(links, [torch.cat(layer, -1) for layer in zip(*parts, strict=True)])
