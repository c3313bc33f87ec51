"""A room as five curves over frequency, which can be heard, learnt and driven by a network."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ddsp_dereverb.dsp.checks import at_least_single, can_look, check_rate
from ddsp_dereverb.dsp.convolution import convolve, fit_length
from ddsp_dereverb.dsp.curves import OCTAVES_HZ, over_log_frequency
from ddsp_dereverb.dsp.devices import constant
from ddsp_dereverb.dsp.lengths import GivenLengths
from ddsp_dereverb.dsp.stft import waveform
from ddsp_dereverb.errors import InputError, bad_setting
from ddsp_dereverb.simulation import synthesis
from ddsp_dereverb.simulation.synthesis import TAIL_STFT, channel_gains, filter_hz, octave_width

Values = float | Sequence[float] | Sequence[Sequence[float]] | Tensor

CHANNELS = {"mono": 1, "stereo": 2, "ambisonic": 4}
STEREO_METRES = 0.3
PLAIN_SETTINGS = (
    "points_hz", "form", "direction", "seconds", "gap", "early_time", "mixing_time", "speech_db",
)  # fmt: skip
# The natural logarithm of a power ratio of 1 dB.
DB = math.log(10) / 10


def through_air(t60: Tensor, hz: Tensor, known_hz: float) -> Tensor:
    """T60 at `hz`, with what the air absorbs there beyond what it does at `known_hz`.

    The power law is within 5 % of ISO 9613-1 from 4 to 16 kHz, at 20 °C and 50 % humidity.
    """
    more = (hz.clamp(min=known_hz) / 8000) ** 1.8 - (known_hz / 8000) ** 1.8
    return 1 / (1 / t60 + 0.6 * more)


class Curves(NamedTuple):
    """A room at `(..., freq)` frequencies: seconds, three power gains, and power per octave."""

    t60: Tensor
    direct: Tensor
    early: Tensor
    late: Tensor
    noise: Tensor


class ParametricRoom(nn.Module):
    """A learnable room: `wet = room(dry, rate)`, aligned with the dry sound and as long.

    At each frequency it passes the direct sound with a power gain D. Then comes a tail, whose
    power t seconds in is (L + (E - L) exp(-t / early_time)) a exp(-a t), with a = 13.8 / T60: it
    starts at the early level E, and settles on the late level L. T60, D, E, L and the noise floor
    are curves, whose logarithms are the parameters. They are level beyond their ends, except that
    above the last point the air shortens T60.

    The first five arguments are each a number, `(point,)` values, or `(batch, point)` values for a
    batch of rooms, of which `room[i]` is one.

    Args:
        t60: In seconds.
        drr: D over the tail's energy, in dB. Direct is what comes within 2.5 ms of the peak.
        early_db, direct_db: E / L and D in dB.
        noise_db: The noise floor in dB of full scale per octave. By default it is inaudible.
        points_hz: The curves' control points.
        form: `mono`, `stereo` (a spaced pair) or `ambisonic` (first order, AmbiX).
        direction: Of the source, in degrees to the left and upwards.
        seconds: The length of the response. By default it holds `t60`, and is at least 3 s.
        gap: Seconds from the direct sound to the first reflection.
        early_time: The time constant of the early sound, in seconds.
        mixing_time: Seconds after which reflections arrive 2000 times a second.
        speech_db: The level per octave of any speech that it was learnt from, at each point.

    Example:
        >>> room, t60 = ParametricRoom(t60=0.8, drr=3.0), torch.rand(2, 7).requires_grad_()
        >>> wet = room(torch.randn(2, 1, 8000), 8000, t60=0.3 + t60)
        >>> wet.square().mean().backward()
        >>> wet.shape, t60.grad.shape
        (torch.Size([2, 1, 8000]), torch.Size([2, 7]))
    """

    def __init__(
        self,
        t60: Values = 0.5,
        drr: Values = 0.0,
        *,
        early_db: Values = 0.0,
        direct_db: Values = 0.0,
        noise_db: Values = -160.0,
        points_hz: Sequence[float] = OCTAVES_HZ,
        form: str = "mono",
        direction: Sequence[float] = (0.0, 0.0),
        seconds: float | None = None,
        gap: float = 0.003,
        early_time: float = 0.02,
        mixing_time: float = 0.03,
        speech_db: list[Any] | None = None,
    ) -> None:
        super().__init__()
        if form not in CHANNELS:
            raise bad_setting(f"there is no form {form!r}", f"choose from {', '.join(CHANNELS)}")
        if not len(points_hz) or not all(low < high for low, high in pairwise([0, *points_hz])):
            raise bad_setting(f"the points are at {points_hz} Hz", "give rising frequencies")
        if len(direction) != 2:
            raise bad_setting(f"the direction is {direction}", "give (left, upwards) in degrees")
        self.points_hz, self.form, self.direction = tuple(points_hz), form, tuple(direction)
        self.gap, self.early_time, self.mixing_time = gap, early_time, mixing_time
        self.speech_db = speech_db
        given = (t60, drr, early_db, direct_db, noise_db)
        if any(isinstance(each, Tensor) and each.requires_grad for each in given):
            cause = "a room's starting values cannot keep their gradient"
            raise bad_setting(cause, "give them when you call it, or detach them")
        like = next((each for each in given if isinstance(each, Tensor)), torch.empty(0)).float()
        times, ratio, early, direct, noise, _ = torch.broadcast_tensors(
            *(at_points(each, self.points_hz, like) for each in given),
            like.new_empty(len(points_hz)),
        )
        late = DB * (direct - ratio) - self._surplus(times, DB * early)
        starts = Curves(log_seconds(times), DB * direct, late + DB * early, late, DB * noise)
        self.log_curves = nn.ParameterDict([(k, v.clone()) for k, v in starts._asdict().items()])
        self.seconds = max(3.0, 1.2 * float(times.max())) if seconds is None else seconds
        if not (0 <= gap < self.seconds < math.inf and early_time > 0 and mixing_time > 0):
            raise bad_setting("a room's times must be positive, and its gap within its length")

    @property
    def t60(self) -> Tensor:
        """Seconds at each point."""
        return self.logarithms().t60.exp()

    @property
    def drr(self) -> Tensor:
        """Decibels at each point."""
        logs = self.logarithms()
        return (logs.direct - logs.late - self._surplus(self.t60, logs.early - logs.late)) / DB

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that build this room as it is now."""
        logs = self.logarithms()
        curves = {
            "t60": self.t60,
            "drr": self.drr,
            "early_db": (logs.early - logs.late) / DB,
            "direct_db": logs.direct / DB,
            "noise_db": logs.noise / DB,
        }
        plain = {name: getattr(self, name) for name in PLAIN_SETTINGS}
        return {name: values.tolist() for name, values in curves.items()} | plain

    def but(self, **changes: Any) -> "ParametricRoom":
        """A copy with other arguments, such as `room.but(form="stereo")`."""
        length: dict[str, Any] = {"seconds": None} if "t60" in changes else {}
        return ParametricRoom(**self.settings | length | changes).to(self.t60)

    def __getitem__(self, item: int) -> "ParametricRoom":
        if self.t60.ndim == 1:
            raise InputError("bad_shape", "this is one room, and not a batch of them")
        own = {name: x[item] if isinstance(x, list) else x for name, x in self.settings.items()}
        return self.but(**own)

    def extra_repr(self) -> str:
        times, ratios = self.t60.detach(), self.drr.detach()
        return (
            f"t60={times.min():.2f} to {times.max():.2f} s, "
            f"drr={ratios.min():.1f} to {ratios.max():.1f} dB, {self.form}, "
            f"points from {self.points_hz[0]:g} to {self.points_hz[-1]:g} Hz"
        )

    def logarithms(self) -> Curves:
        """The parameters."""
        return Curves(*(self.log_curves[name] for name in Curves._fields))

    def curves(
        self,
        hz: Tensor,
        t60: Values | None = None,
        drr: Values | None = None,
        early_db: Values | None = None,
    ) -> Curves:
        """The room at `(freq,)` hertz, with the controls that are given in place of its own."""
        logs = Curves(*(each.to(hz) for each in self.logarithms()))
        times, early = logs.t60, logs.early - logs.late
        tail = logs.late + self._surplus(times.exp(), early)
        if t60 is not None:
            times = log_seconds(at_points(t60, self.points_hz, hz))
        if drr is not None:
            tail = logs.direct - DB * at_points(drr, self.points_hz, hz)
        if early_db is not None:
            early = DB * at_points(early_db, self.points_hz, hz)
        points = torch.stack(torch.broadcast_tensors(times, logs.direct, early, tail, logs.noise))
        times, direct, early, tail, noise = over_log_frequency(points, self.points_hz, hz)
        seconds = through_air(times.exp(), hz, self.points_hz[-1])
        late = tail - self._surplus(seconds, early)
        return Curves(seconds, direct.exp(), (late + early).exp(), late.exp(), noise.exp())

    def early_share(self, t60: Tensor) -> Tensor:
        """The weight w in the tail's energy, w E + (1 - w) L."""
        return 1 / (1 + t60 / (60 * DB * self.early_time))

    def _surplus(self, t60: Tensor, early: Tensor) -> Tensor:
        """The tail's energy over L, from E / L. Both ratios are logarithms."""
        return (self.early_share(t60) * early.expm1()).log1p()

    def remaining(self, curves: Curves, seconds: Tensor) -> Tensor:
        """The `(..., freq, time)` energy of the tail that is to come, `seconds` after the peak."""
        t60, _, early, late, _ = (each[..., None] for each in curves)
        since = (seconds - self.gap).clamp(min=0)
        more = self.early_share(t60) * (early - late) * faded(since / self.early_time)
        return (late + more) * faded(60 * DB * since / t60)

    def response(
        self,
        rate: int,
        seed: int | Tensor = 0,
        *,
        t60: Values | None = None,
        drr: Values | None = None,
        early_db: Values | None = None,
    ) -> Tensor:
        """`(..., channel, time)` taps that start with the direct sound. See `forward`."""
        check_rate(rate)
        given = [each for each in (t60, drr, early_db) if isinstance(each, Tensor)]
        like = at_least_single(given[0]) if given else self.t60
        return self._taps(rate, seed, like, t60=t60, drr=drr, early_db=early_db)

    def noise(self, samples: int, rate: int, seed: int | Tensor = 0, start: int = 0) -> Tensor:
        """`(..., channel, time)` of the room's endless tone, from sample `start`."""
        check_rate(rate)
        return self._noise(CHANNELS[self.form], range(start, start + samples), rate, seed, self.t60)

    def forward(
        self,
        dry: Tensor,
        rate: int,
        seed: int | Tensor = 0,
        *,
        t60: Values | None = None,
        drr: Values | None = None,
        early_db: Values | None = None,
    ) -> Tensor:
        """`(..., channel, time)` audio in the room, over its noise floor.

        A mono room takes any channels, and the other forms one or their own number. Each control
        is a number or a `(batch, point)` tensor, at the room's points or at the seven octaves, and
        gets gradients. Another `seed`, or a `(batch,)` tensor of them, gives other reflections.
        """
        check_rate(rate)
        dry = waveform(dry, 2)
        taps = self._taps(rate, seed, dry, t60=t60, drr=drr, early_db=early_db)
        check_fit(taps, dry)
        samples = dry.shape[-1]
        wet = convolve(dry, taps[..., :samples])[..., :samples]
        return wet + self._noise(wet.shape[-2], range(samples), rate, seed, dry)

    def _taps(self, rate: int, seed: int | Tensor, like: Tensor, **controls: Any) -> Tensor:
        samples, gap = round(self.seconds * rate), round(self.gap * rate)
        hz, channels = TAIL_STFT.frequencies(rate, like), CHANNELS[self.form]
        chance = synthesis.uniform_noise(seed, 0, channels, range(samples - gap), hz)
        spectrum = synthesis.reflections(chance, rate, self.mixing_time)
        if self.form == "stereo":
            spectrum = synthesis.as_spaced_pair(spectrum, hz, STEREO_METRES)

        # Each frame gets the energy that the room loses while it lasts.
        edges = torch.arange(spectrum.shape[-1] + 1, device=hz.device, dtype=hz.dtype) - 0.5
        seconds = self.gap + edges * TAIL_STFT.seconds_per_frame(rate)
        energy = -self.remaining(self.curves(hz, **controls), seconds).diff()[..., None, :, :]
        tail = TAIL_STFT.inverse(spectrum * energy.clamp(min=1e-30).sqrt(), rate, samples - gap)
        wanted = energy.sum(-1).mean(-1, keepdim=True)
        tail = tail * (wanted / (tail.square().sum(-1, keepdim=True) + 1e-30)).sqrt()

        direct = synthesis.minimum_phase(self.curves(filter_hz(rate, like)).direct)[..., None, :]
        plane, diffuse = constant(channel_gains(self.form, *self.direction), hz)[..., None]
        return plane * fit_length(direct, samples) + diffuse * pad(tail, (gap, 0))

    def _noise(
        self, channels: int, samples: range, rate: int, seed: int | Tensor, like: Tensor
    ) -> Tensor:
        hz = filter_hz(rate, like)
        density = self.curves(hz).noise / octave_width(hz.clamp(min=self.points_hz[0])) * rate / 2
        _, diffuse = constant(channel_gains(self.form, *self.direction), hz)[..., None]
        return diffuse * synthesis.steady_noise(density, seed, channels, samples)

    @staticmethod
    def from_response(taps: Tensor, rate: int) -> "ParametricRoom":
        """The room of a `(..., channel, time)` response. A batch gives a batch of rooms."""
        from ddsp_dereverb.estimation.responses import fit_response

        return fit_response(taps, rate)

    @staticmethod
    def from_speech(
        take: Tensor, rate: int, dry: Tensor | None = None, *, lengths: GivenLengths = None
    ) -> "ParametricRoom":
        """The room of 2 s or more of `(..., channel, time)` speech, by `RoomFitLoss`.

        `dry` is what was said, if it is known, and is found with `Dereverb` if not. A batch gives
        a batch of rooms, and has `lengths` if it is padded.
        """
        from ddsp_dereverb.estimation.speech import fit_speech

        return fit_speech(take, rate, dry, lengths)[0]


def at_points(values: Values, points_hz: Sequence[float], like: Tensor) -> Tensor:
    """`(..., point)` or `(..., 1)` values, from one, one for each point, or one for each octave."""
    found = values.to(like) if isinstance(values, Tensor) else constant(values, like)
    found = torch.atleast_1d(found)
    if can_look(found) and not found.isfinite().all():
        raise bad_setting("a room's values must be finite")
    if found.shape[-1] in (1, len(points_hz)):
        return found
    if found.shape[-1] == len(OCTAVES_HZ):
        return over_log_frequency(found, OCTAVES_HZ, constant(points_hz, like))
    cause = f"values shaped {tuple(found.shape)} do not fit a room of {len(points_hz)} points"
    raise InputError("bad_shape", cause, "give (batch, point) or (batch, 1)")


def log_seconds(t60: Tensor) -> Tensor:
    if can_look(t60) and not (t60 > 0).all():
        raise bad_setting("T60 must be positive")
    return t60.log()


def faded(exponent: Tensor) -> Tensor:
    """exp(-x), kept above the denormal numbers that slow a CPU down."""
    return (-exponent.clamp(max=30)).exp()


def check_fit(taps: Tensor, dry: Tensor) -> None:
    """Rooms broadcast over items. They must never turn into channels."""
    sizes = zip(reversed(taps.shape[:-1]), reversed(dry.shape[:-1]), strict=False)
    if taps.ndim > dry.ndim or any(1 not in pair and pair[0] != pair[1] for pair in sizes):
        cause = f"rooms shaped {tuple(taps.shape)} do not fit audio shaped {tuple(dry.shape)}"
        remedy = "give (batch, channel, time) audio with an item for each room, and one channel"
        raise InputError("bad_shape", cause, remedy)
