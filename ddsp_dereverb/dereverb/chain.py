"""The module that runs a method on a recording, with the checks that all methods share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ddsp_dereverb.dereverb.arrays import envelope_products, linked_channels
from ddsp_dereverb.dereverb.blind import apply_network
from ddsp_dereverb.dereverb.cleaned import Cleaned, Gatherer, named_by_fit
from ddsp_dereverb.dereverb.deconvolution import DecayedDeconvolution
from ddsp_dereverb.dereverb.live import LiveChain
from ddsp_dereverb.dereverb.mixdown import CEILING, Mixdown, lowering, measure_levels
from ddsp_dereverb.dereverb.programme.music import Rulings
from ddsp_dereverb.dereverb.programme.plan import Stretch, Wishes, beyond_the_end, checked_stretches
from ddsp_dereverb.dereverb.restoring import RestoringChain, worth_predicting
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dsp.blocks import BlockGrid
from ddsp_dereverb.dsp.checks import at_least_single
from ddsp_dereverb.dsp.convolution import long_filter
from ddsp_dereverb.dsp.devices import Memory
from ddsp_dereverb.dsp.lengths import (
    GivenLengths,
    Lengths,
    as_batch,
    beside,
    checked_audio,
    flattened,
    if_padded,
    listed,
    of_rows,
    stacked,
    takes_lengths,
    within,
)
from ddsp_dereverb.dsp.levels import peak_scale, remove_offset, rms, tidied
from ddsp_dereverb.dsp.stft import waveform
from ddsp_dereverb.errors import InputError, bad_setting, is_out_of_memory, warn
from ddsp_dereverb.methods import METHODS, MUSIC, Reductions

TRAINING_RMS = 0.05
# No inverse is taken to ring for longer, in seconds.
LONGEST_CONTEXT = 3.0


def divided(
    linear: DecayedDeconvolution, audio: Tensor, rate: int, rooms: Sequence[Room]
) -> Tensor:
    """One fixed filter for each item, which divides by the response of its room."""
    known = {x: x.calibration(linear.response, rate, audio) for x in dict.fromkeys(rooms)}
    if len(known) == 1:
        return linear.divide(audio, known[rooms[0]], rate)
    filters = {}
    for room, each in known.items():
        response = linear.decayed(each, rate).expand(audio.shape[1], -1)
        filters[room] = linear.division.taps(response, rate, linear.lead(rate), each.band_hz)
    middle = max(taps.shape[-1] for taps in filters.values()) // 2
    centred = [pad(filters[x], (middle - filters[x].shape[-1] // 2, 0)) for x in rooms]
    return long_filter(audio, stacked(centred), middle)


def by_own_module(module: nn.Module, audio: Tensor, rate: int, lengths: Lengths) -> Tensor:
    """Calls a user's `module(audio, rate)` with audio that is as loud as in training.

    A module whose attribute `channels` is 1 gets each channel as an item of its own. A long file
    comes in overlapping blocks, so no state may be carried from one call to the next.
    """
    gain = TRAINING_RMS / rms(audio, lengths).clamp(min=1e-9)
    items = audio * gain
    if getattr(module, "channels", None) == 1:
        items = items.flatten(0, 1)[:, None]
    name, shape = type(module).__name__, tuple(items.shape)
    try:
        dry = module(items, rate, **if_padded(of_rows(lengths, len(items))))
    except (RuntimeError, TypeError) as error:
        if is_out_of_memory(error):
            raise
        cause = f"{name} fails on audio shaped {shape} at {rate} Hz ({error})"
        remedy = "it must take (audio, rate), and have the attribute channels = 1 if it is for mono"
        raise InputError("own_module", cause, remedy) from error
    if not isinstance(dry, Tensor) or dry.shape != items.shape:
        cause = f"{name} does not give audio shaped {shape}"
        raise InputError("own_module", cause, "return the input's shape")
    return dry.reshape(audio.shape) / gain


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
        network: Any = None,
        noise_reduction: float | None = None,
        reverb_reduction: float | None = None,
        music: str | None = None,
        keep: Sequence[Stretch] = (),
    ) -> None:
        super().__init__()
        self.restoring, self.linear = restoring, linear
        self.prediction, self.network = prediction, network
        self.method, self.mix, self.keep = method, mix, checked_stretches(keep)
        self.rooms = list(room) if isinstance(room, Sequence) else []
        self.room = next(iter(room), None) if isinstance(room, Sequence) else room
        if room is not None and not all(isinstance(x, Room) for x in (self.room, *self.rooms)):
            cause = "these are not room profiles"
            remedy = "give a Room, or a list with a Room for each item of the batch"
            raise bad_setting(cause, remedy)
        if room is None and METHODS[method].room == "needed":
            cause = f"the {method} method needs a room profile"
            raise InputError("needs_room", cause, "give one as `room`")
        if not 0 <= mix <= 1:
            raise bad_setting(f"the mix is {mix}", "give 0 (as recorded) to 1 (fully cleaned)")
        if (reverb_reduction, noise_reduction) != (None, None) and not self.can_reduce:
            cause = "this method or these weights cannot set the noise apart from the room"
            remedy = "use the default, or leave out the noise and reverb reductions"
            raise InputError("no_reductions", cause, remedy)
        if music not in (None, *MUSIC):
            raise bad_setting(f"cannot {music!r} music", f"choose from {', '.join(MUSIC)}")
        if music and not self.restores:
            cause = "this method or these weights cannot tell music from the rest"
            raise InputError("no_music", cause, "use the default, or name stretches in `keep`")
        self.reductions = Reductions().but(reverb_reduction, noise_reduction)
        self.music = music or "auto"
        if self.restores:
            # The network's clips are a few seconds long, and prediction reaches back 0.7 s.
            self.block, self.context = self.block if room is None else 24.0, 1.5
        for each in filter(None, [self.room, *self.rooms]):
            # An inverse rings longer than its room. A T60 that is NaN counts as long.
            self.context = max(self.context, min(LONGEST_CONTEXT, 2 * each.t60))

    def extra_repr(self) -> str:
        settings = f"method={self.method}, mix={self.mix:g}"
        if self.can_reduce:
            reverb_db, noise_db = self.reductions
            settings += f", reverb_reduction={reverb_db:g} dB, noise_reduction={noise_db:g} dB"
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
                counts = f"has {room.channels} channels and the audio has {channels}"
                remedy = "calibrate with the same microphones, or with a single one"
                raise InputError("other_channels", f"the room profile {counts}", remedy)

    def _run(self, audio: Tensor, rate: int, rooms: Sequence[Room], lengths: Lengths) -> Cleaned:
        """The method itself. Beyond `lengths`, the audio and the result are zeros."""
        if self.linear is not None:
            dry = divided(self.linear, remove_offset(audio), rate, rooms)
            return Cleaned.by(self.method, within(dry, lengths))
        if self.method == "live":
            live, scale = LiveChain(rate, self.network, makeup=False), peak_scale(audio)
            live.reverb_reduction, live.noise_reduction = self.reductions
            return Cleaned.by(self.method, within(live(audio / scale) * scale, lengths))
        known = {room: room.calibration("complex", rate, audio) for room in dict.fromkeys(rooms)}
        calibration = [known[room] for room in rooms]
        if self.restoring is not None and self.restores:
            steps = calibration, self.reductions, self.method == "auto"
            cleaned: Cleaned = self.restoring(audio, rate, lengths=lengths, layered=steps)
            return cleaned

        tidy = tidied(audio, rate)
        if self.restoring is not None:  # a mask network in place of the default's own
            heard, inverse = tidy.audio, None
            if calibration:
                inverse = self.restoring.inverse(heard, calibration, rate, lengths)
                heard = torch.where(inverse.useful[..., None], inverse.inverted, inverse.heard)
            wanted = worth_predicting(inverse, len(audio))
            heard = self.restoring.predicted(heard, rate, wanted, lengths)
            dry = apply_network(self.network, heard, rate, lengths)
            return named_by_fit(dry * tidy.gain_back, inverse)
        if self.prediction is None:
            dry = apply_network(self.network, tidy.audio, rate, lengths)
        elif self.method == "own":
            dry = by_own_module(self.prediction, tidy.audio, rate, lengths)
        else:
            dry = self.prediction(tidy.audio, rate, **if_padded(lengths))
        return Cleaned.by(self.method, dry * tidy.gain_back)

    def _cleaned(self, audio: Tensor, rate: int, lengths: Lengths) -> Cleaned:
        if self.rooms and len(audio) != len(self.rooms):
            cause = f"there are {len(self.rooms)} rooms for a batch of {len(audio)}"
            remedy = "give one room for each item, or a single one for all"
            raise InputError("bad_shape", cause, remedy)
        rooms = (self.rooms or [self.room] * len(audio)) if self.room and self.uses_room else []
        part = self.prediction
        knows_padding = lengths is None or part is None or takes_lengths(part.forward)
        has_own_frames = self.method == "cepstral" and self.rooms  # as long as each response
        if knows_padding and not has_own_frames:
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
        if in_blocks and lengths is not None:
            cause, remedy = "a padded batch cannot be cut into blocks", "give its items one by one"
            raise InputError("bad_lengths", cause, remedy)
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
        if in_blocks:
            grid = BlockGrid.of(items.shape[-1], items.shape[-2], rate, self.block, self.context)
            gatherer = Gatherer(grid, rate)
            parts = [gatherer.add(self.layered(block, rate)) for block in grid.split(items)]
            cleaned = gatherer.whole(links, [torch.cat(x, -1) for x in zip(*parts, strict=True)])
        else:
            cleaned = self.layered(items, rate, own)
        mixdown = Mixdown(cleaned, self.wishes, links, rate)
        # What comes in above full scale is float that was meant to be, and keeps its level.
        ceiling = torch.full_like(peaks, CEILING).masked_fill(peaks > 1, torch.inf)
        music = cleaned.layers and cleaned.layers.music
        mixed = list(mixdown.mixed([(items, cleaned.audio, music)]))
        (dry,) = mixdown.finished(mixed, lowering(mixed, ceiling))
        if own is not None:
            dry = torch.where(beside(own, dry) < self.shortest * rate, items, dry)
        return dry.reshape(audio.shape)

    def in_blocks(self, audio: Tensor, rate: int) -> Tensor:
        """`forward` for long audio, cut into the blocks that `dereverb_files` would use."""
        dry: Tensor = self(audio, rate, in_blocks=True)
        return dry
