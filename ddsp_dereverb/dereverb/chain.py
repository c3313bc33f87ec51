"""What all methods share: the checks of the call, the level, the mix and the ceiling."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from ddsp_dereverb.dereverb import methods
from ddsp_dereverb.dereverb.ciba.deconvolution import DecayedDeconvolution
from ddsp_dereverb.dereverb.ciba.fading import FADING_STFT
from ddsp_dereverb.dereverb.methods import auto, restoring
from ddsp_dereverb.dereverb.methods.base import Cleaned, Stages
from ddsp_dereverb.dereverb.restoring.chain import Reductions, RestoringChain
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.dsp.checks import check_audio, check_waveform
from ddsp_dereverb.dsp.levels import avoid_clipping, peak_scale
from ddsp_dereverb.dsp.linking import match_levels
from ddsp_dereverb.dsp.stft import at_least_single
from ddsp_dereverb.errors import InputError
from ddsp_dereverb.networks.masking import MaskNetwork

# Those that run with what ships.
METHODS = tuple(name for name in methods.METHODS if name != "own")
# The doubt of a source that stays put, at which reports show the default's linear filter.
REPORTED_DOUBT = 2e-4


def chosen_reductions(
    reverb_db: float | None, noise_db: float | None, possible: bool
) -> Reductions:
    given = {"reverb_db": reverb_db, "noise_db": noise_db}
    chosen = {name: db for name, db in given.items() if db is not None}
    if chosen and not possible:
        raise InputError(
            "this method or these weights cannot set the noise apart from the room; "
            "use the default, or leave out the noise and reverb reductions"
        )
    if not all(db >= 0 for db in chosen.values()):
        raise InputError("a reduction is a number of decibels; give 0 (not lowered) or more")
    return Reductions(**chosen)


class Chain(Stages):
    """`Dereverb` with only the parameters that it is given. With no network, it is all DSP."""

    # Seconds: the block a long file is cut into, its context each side, and the shortest clip.
    block, context, shortest = 30.0, 3.0, 0.25

    def __init__(
        self,
        room: Room | Sequence[Room] | None = None,
        method: str = "auto",
        mix: float = 1.0,
        linear: DecayedDeconvolution | None = None,
        network: MaskNetwork | RestoringChain | None = None,
        *,
        noise_reduction: float | None = None,
        reverb_reduction: float | None = None,
    ) -> None:
        super().__init__()
        self.rooms = [] if room is None or isinstance(room, Room) else list(room)
        if isinstance(room, Sequence):
            if not room or not all(isinstance(each, Room) for each in room):
                raise InputError("give a Room, or a list with a Room for each item of the batch")
            room = room[0]
        chosen = methods.find_method(method)
        if not 0 <= mix <= 1:
            raise InputError(f"the mix is {mix}; give 0 (as recorded) to 1 (fully cleaned)")
        if room is None and chosen.needs_room:
            raise InputError(f"the {method} method needs a room profile; give one with --room")
        if network is None and chosen.needs_network:
            raise InputError(f"the {method} method needs a network; give one")
        if network is not None and (network.target, network.channels) != ("dry", 1):
            raise InputError("the weights are not of a mono dereverberator; use `separate --model`")
        if linear is not None and not chosen.uses_room:
            raise InputError(f"the {method} method has no decay and epsilon; use --method inverse")
        if linear is not None and room is None:
            raise InputError("tuned decay and epsilon need a profile to invert; give --room")
        if linear is not None and linear.response != chosen.response:
            fitting = "cepstral" if linear.response == "cepstral" else "inverse"
            raise InputError(
                f"the weights are for a {linear.response} response; use --method {fitting}"
            )
        self.room, self.method, self.mix, self.kind = room, method, mix, chosen.response
        self.calibrated = self.restoring = None
        chosen.build(self, linear, None if isinstance(network, RestoringChain) else network)
        if isinstance(network, RestoringChain):
            if linear is not None or not chosen.restores:
                raise InputError("a whole chain runs alone, and by the auto or the neural method")
            restoring.adopt(self, network)
        self.reductions = chosen_reductions(reverb_reduction, noise_reduction, bool(self.restoring))

    @property
    def uses_room(self) -> bool:
        return methods.find_method(self.method).uses_room

    @property
    def held_back(self) -> str | None:
        """Why a take that is not dry could come out as it went in, if there is such a reason."""
        if not self.restoring:
            return "it is dry already, or this method finds nothing in it to remove"
        if not any(self.reductions):
            return "neither the room nor the noise was to be lowered"
        if any(db < usual for db, usual in zip(self.reductions, Reductions(), strict=True)):
            return "it has little to remove at the reductions that were asked for"
        return None

    def check(self, channels: int, rate: int) -> None:
        """Refuse audio that the room profile has no sensible reading for."""
        if self.room and self.uses_room and self.room.channels not in (1, channels):
            raise InputError(
                f"the room profile has {self.room.channels} channels and the audio has {channels}; "
                "calibrate with the same microphones, or with a single one"
            )

    def blind(self, audio: Tensor, rate: int) -> Tensor:
        """What comes before the network when no response can be inverted."""
        return auto.blind(self, audio, rate)

    def with_profile(self, audio: Tensor, rate: int) -> Cleaned:
        """What comes before the network when there is a profile."""
        return auto.with_profile(self, audio, rate)

    def each_in_its_room(self, audio: Tensor, rate: int) -> Cleaned:
        if len(audio) != len(self.rooms):
            raise InputError(
                f"there are {len(self.rooms)} rooms for a batch of {len(audio)}; "
                "give one room for each item, or a single one for all"
            )
        single, results = copy.copy(self), []
        single.rooms = []
        for room, item in zip(self.rooms, audio.split(1), strict=True):
            single.room = room
            results.append(single.process(item, rate))
        return Cleaned(
            torch.cat([each.audio for each in results]),
            [each.methods[0] for each in results],
            [each.warnings[0] for each in results],
            [share for each in results for share in each.music],
            [flag for each in results for flag in each.wordless],
        )

    def process(self, audio: Tensor, rate: int) -> Cleaned:
        """Clean a `(batch, channel, time)` block, without restoring its level or mixing."""
        check_waveform(audio, 3)
        if self.rooms:
            return self.each_in_its_room(audio, rate)
        self.check(audio.shape[-2], rate)
        return methods.find_method(self.method).clean(self, at_least_single(audio), rate)

    def forward(self, audio: Tensor, rate: int) -> Tensor:
        """Dry `(..., channel, time)` audio: aligned with the input, as long, as loud, unclipped.

        An item in which the default finds only noise stays lowered.
        """
        check_audio(audio, rate)
        self.check(audio.shape[-2] if audio.ndim > 1 else 1, rate)
        if audio.shape[-1] < self.shortest * rate:
            return audio
        items = torch.atleast_2d(at_least_single(audio))
        items = items.reshape(-1, *items.shape[-2:])
        cleaned = self.process(items, rate)
        dry = match_levels(cleaned.audio, items - items.mean(-1, keepdim=True), rate)
        if any(cleaned.wordless):  # the make-up gain would bring all of their noise back
            wordless = torch.tensor(cleaned.wordless, device=dry.device)[:, None, None]
            dry = torch.where(wordless, cleaned.audio, dry)
        dry = dry if self.mix == 1 else items.lerp(dry, self.mix)
        # What comes in above full scale is float that was meant to be, and keeps its level.
        return torch.where(peak_scale(items) > 1, dry, avoid_clipping(dry)).reshape(audio.shape)

    def reported_linear(self) -> DecayedDeconvolution:
        return self.restoring.inverse.at_doubt(REPORTED_DOUBT) if self.restoring else self.linear

    def filtered_response(self) -> Tensor:
        """The room's `(channel, time)` response after the linear filter, at the room's rate."""
        assert self.room is not None, "there is no response without a room"
        response, rate = self.room.response, self.room.rate
        calibration = self.room.calibration(self.kind, rate, response)
        return self.reported_linear().divide(response, calibration, rate)

    def decay_matrix(self) -> tuple[Tensor, Tensor, Tensor]:
        """The `(channel, freq, frame)` decay matrix, its frequencies, and its times in seconds."""
        assert self.room is not None, "there is no decay matrix without a room"
        ratio, rate = self.room.ratio, self.room.rate
        step = FADING_STFT.seconds_per_frame(rate)
        seconds = torch.arange(0, self.room.response.shape[-1] / rate, step).to(ratio)
        matrix = self.reported_linear().decay_matrix.matrix(ratio, len(seconds), rate)
        return matrix, FADING_STFT.frequencies(rate, ratio), seconds
