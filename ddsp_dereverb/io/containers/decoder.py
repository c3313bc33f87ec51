"""What libsndfile cannot read whole, through FFmpeg: other codecs, videos, joints and damage."""

from bisect import bisect_left
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import chain, groupby, islice
from pathlib import Path
from typing import Any

import av
import numpy as np

from ddsp_dereverb.errors import FileError, Message
from ddsp_dereverb.io.containers import mp4, tracks
from ddsp_dereverb.io.containers.timeline import Stamped, Timeline
from ddsp_dereverb.io.containers.tracks import Frames
from ddsp_dereverb.io.containers.views import Part, View, read_at
from ddsp_dereverb.io.formats import AudioInfo, layout_of

_OWN_FORMATS = {"flac": "FLAC", "mp3": "MP3", "wav": "WAV", "aiff": "AIFF"}
# By how FFmpeg's name for the codec starts.
_SUBTYPES = {"pcm_f32": "FLOAT", "pcm_f64": "DOUBLE", "pcm_s32": "PCM_32", "flac": "PCM_24"}
_SUBTYPES |= {"mp3": "MPEG_LAYER_III"}
# Any packet of these gives its samples at once, and as many as the others.
_EVEN_PACKETS = ("aac", "ac3", "eac3", "mp", "opus", "flac", "alac")
# Seconds. Less than this at either end is a codec's delay, and not worth a warning.
_NOTABLE = 0.1
# Seconds that are decoded before a cut, for the codec to settle.
_RUN_UP = 0.75
# Seconds. A stretch that starts sooner is decoded from the start, which costs little.
WORTH_SEEKING = 20
# Seconds by which the stamps of a track may differ from its count of samples, without a hole.
_JITTER = 0.002
# Holes, and what an edit list repeats, may add up to this many seconds, or to so many times the
# sound if that is more.
_MOST_MADE, _MOST_MADE_PER_SOUND = 3600.0, 20
# Seconds of holes from which on the whole file is surveyed, before more silence is made.
_SUSPECT_SILENCE = 60.0


class Decoder:
    """One sound track of a file, at the highest rate and with the most channels that it has.

    `info.frames` is an estimate, and `warnings` is complete once all pieces have been read.
    `origin` is the time stamp, in seconds, of the first sample: the picture's start if it has one.
    """

    def __init__(self, path: Path, resources: ExitStack, track: int | None = None) -> None:
        self._path, self._resources = path, resources
        self._container = container = resources.enter_context(tracks.open_file(path))
        self._track = chosen = tracks.choose_track(path, container, track)
        self._outline = tracks.outline_of(path, framed=container.format.name in ("mp3", "aac"))
        self.track = list(container.streams.audio).index(chosen) + 1
        self.warnings: list[str] = []
        if track is None and (count := len(container.streams.audio)) > 1:
            cause = f"has {count} sound tracks, of which track {self.track} is used"
            self.warnings.append(Message("several_tracks", cause, "choose another with `track`"))
        if container.format.name.startswith("mov") and (unread := mp4.unread_films(path)):
            cause = f"is {unread + 1} recordings joined, of which only the first is read"
            self.warnings.append(Message("joined_unread", cause, "give each as a file of its own"))
        picture = tracks.picture_of(container)
        self.has_picture = picture is not None
        self.origin = _seconds(picture, picture.start_time) if picture else self._outline.origin
        lists = mp4.edit_lists(mp4.index_of(path, container), container)
        cut = {at: edits for at, edits in lists.items() if edits.is_cut}
        self._edits = cut.get(chosen.index)
        if self._edits:
            lengths = float(self._edits.played), float(self._edits.stored)
            _check_made(path, "too_many_repeats", "its edit list makes {} of", *lengths)
        if picture and picture.index in cut and self.origin:
            self.origin = max(self.origin, 0.0)
        self._damage: list[float] = []
        self._jumps: list[tuple[float, float]] = []
        self._joints, self._changes, self.changes_programme = 0, False, False

        forms = tracks.forms_of(path, self.track) or [tracks.form_of(chosen)]
        _, channels, layout = max(forms, key=lambda form: form[1])
        self._layout = chosen.layout if channels == chosen.channels else av.AudioLayout(layout)
        self.layout = layout_of(self._layout)
        rate, name = max(form[0] for form in forms), container.format.name
        seconds = _seconds(chosen, chosen.duration) or (container.duration or 0) / av.time_base
        seconds = self._outline.seconds or seconds
        kind = _OWN_FORMATS.get(name, name.upper().split(",")[0] + " (FFmpeg)")
        self.info = AudioInfo(rate, channels, round(seconds * rate), kind, _subtype(chosen))
        self._timeline = Timeline(rate, self.has_picture)

    def pieces(self, frames: int, start: int = 0) -> Iterator[np.ndarray]:
        """Float64 `(time, channel)` from `start` on, about `frames` at a time."""
        if start > WORTH_SEEKING * self.info.rate:
            first = start - round(_RUN_UP * self.info.rate)
            by_marks = self._outline.marks and not self.has_picture
            self._timeline.position = (self._skip_frames if by_marks else self._skip_packets)(first)
        held, count, is_checked, surplus = [], 0, False, start - self._timeline.position
        for samples in self._timeline.place(self._played()):
            samples, surplus = samples[surplus:], max(surplus - len(samples), 0)
            if not is_checked and self._timeline.silence > _SUSPECT_SILENCE * self.info.rate:
                _check_holes(self._path, self.track)
                is_checked = True
            held += [samples] if len(samples) else []
            if (count := count + len(samples)) >= frames:
                yield np.concatenate(held)
                held, count = [], 0
        if held:
            yield np.concatenate(held)
        self.warnings += self._mishaps()

    def _skip_frames(self, wanted: int) -> int:
        """In MP3 or raw AAC, go to a sample no later than `wanted`, and return which that is."""
        (whole,), marks, spacing = self._outline.parts, self._outline.marks, self._outline.spacing
        count = min(int(wanted / self.info.rate / spacing), len(marks) - 1)
        with self._path.open("rb") as file:
            opening = read_at(file, whole.start, marks[0] - whole.start)
        self._outline = replace(self._outline, parts=[Part(marks[count], whole.stop, opening)])
        return round(count * spacing * self.info.rate)

    def _skip_packets(self, wanted: int) -> int:
        """The same in MP4 or Matroska, unless the stamps show a hole or a cut on the way."""
        track, rate = self._track, self.info.rate
        is_even = track.codec_context.name.startswith(_EVEN_PACKETS) and not self._edits
        if not is_even or len(stamps := tracks.stamps_of(self._path, track.index)) < 3:
            return 0
        # This also settles the origin, and uses up what the codec skips at its start.
        if len(opening := list(islice(self._stamped(), 2))) == 2:
            (time, first), (_, second) = opening
            # Where the first packet would begin. Its stamp is rounded, in Matroska to 1 ms.
            size, zero = len(second), round((time or 0) * rate) + len(first)
            rough = (stamps[0] * track.time_base - (self.origin or 0)) * rate
            zero -= size * round((zero - rough) / size)
            count = min(max((wanted - zero) // size - 1, 0), len(stamps) - 1)
            with suppress(av.FFmpegError):
                self._container.seek(stamps[count], stream=track)
                if (found := next(self._container.demux(track)).pts) is not None:
                    passed = bisect_left(stamps, found)
                    drift = (found - stamps[0]) * track.time_base - passed * size / rate
                    if 0 < passed <= count and zero + passed * size > 0 and abs(drift) < _JITTER:
                        return zero + (passed + 1) * size
        self._container = self._resources.enter_context(tracks.open_file(self._path))
        self._track = self._container.streams[track.index]
        return 0

    def _played(self) -> Iterator[Stamped]:
        return self._edited(self._edits) if self._edits else self._stamped()

    def _stamped(self) -> Iterator[Stamped]:
        """The frames of all parts, with their times from `origin`."""
        rate, shift, end = self.info.rate, None, self._timeline.position / self.info.rate
        if self.origin is not None and not end:
            shift = -self.origin
        stated_end = self._stated_end() if self.info.format.startswith("MOV") else None
        for index, (part, frames) in enumerate(self._parts()):
            if index:
                shift, end = None, end + (part.lost or 0)
                self._joints += part.lost is None
            if part.lost == 0:
                self._damage.append(end)
            offset = 0.0
            for stamp, samples in self._conformed(frames):
                if frames.offset < offset:
                    self._jumps.append((end, offset - frames.offset))
                offset = frames.offset
                if shift is None and stamp is not None:
                    shift = end - stamp
                    self.origin = stamp if self.origin is None else self.origin
                if samples is None:
                    self._damage.append(end)
                    continue
                if stamp is not None and stated_end:
                    # AAC pads its last packet. An MP4 states the true length.
                    excess = len(samples) - round((stated_end - stamp) * rate)
                    samples = samples[:-excess] if 0 < excess < 2048 else samples
                start = end if stamp is None or shift is None else stamp + shift
                end = start + len(samples) / rate
                yield start, samples

    def _edited(self, edits: mp4.EditList) -> Iterator[Stamped]:
        """What an edit list plays. FFmpeg would cut only between packets."""
        rate = self.info.rate
        with tracks.open_unedited(self._path) as container:
            track = container.streams[self._track.index]
            for time, edit in edits.placed():
                if edit.start is None:
                    continue
                self.origin = float(time) if self.origin is None else self.origin
                shift, at = float(time - edit.start) - self.origin, round(edit.start * rate)
                first, stop = at, at + round(edit.heard * rate)
                run_up = int(max(edit.start - _RUN_UP, 0) / track.time_base)
                with suppress(av.FFmpegError):  # a track without packets
                    container.seek(run_up, stream=track)
                for stamp, samples in self._conformed(Frames(track)):
                    at = at if stamp is None else round(stamp * rate)
                    if at >= stop:
                        break
                    if samples is None:
                        self._damage += [at / rate + shift] * (at >= first)
                        continue
                    if len(kept := samples[max(first - at, 0) : stop - at]):
                        yield max(at, first) / rate + shift, kept
                    at += len(samples)

    def _parts(self) -> Iterator[tuple[Part, Frames]]:
        if self._outline.parts and not self.has_picture:
            for part, track in tracks.opened_parts(self._path, self._outline, self.track):
                yield part, Frames(track)
            return
        yield Part(0, 0), (frames := Frames(self._track))
        if self._container.format.name == "mpegts":
            yield from self._later_programmes(frames)

    def _later_programmes(self, frames: Frames) -> Iterator[tuple[Part, Frames]]:
        """A capture can go on under other stream numbers, which FFmpeg takes for other tracks."""
        start = 0
        with self._path.open("rb") as file, suppress(av.FFmpegError):
            while start := start + frames.reached:
                part, known = Part(start, self._path.stat().st_size), frames.companions
                with tracks.open_media(View(file, part), "mpegts") as container:
                    sounds = filter(tracks.is_usable, container.streams.audio)
                    if not (new := [each for each in sounds if each.id not in known]):
                        return
                    self.changes_programme = True
                    yield part, (frames := Frames(new[0]))
                    if not frames.reached:
                        return

    def _conformed(self, frames: Frames) -> Iterator[tuple[float | None, np.ndarray | None]]:
        rate, channels = self.info.rate, self.info.channels
        for key, run in groupby(frames, lambda each: each[1] and _conversion_key(each[1])):
            if key is None:
                yield from run
                continue
            # A player sends mono to both loudspeakers at its full level.
            copies = 2 if (key[1], channels) == (1, 2) else 1
            layout = None if key[1] * copies == channels else self._layout
            convert = av.AudioResampler("dbl", layout, rate)
            self._changes |= key[:2] != (rate, channels)
            for stamp, frame in chain(run, [(None, None)]):
                if frame:
                    frame.pts = None
                for converted in convert.resample(frame):
                    yield stamp, tracks.samples_of(converted).repeat(copies, 1)
                    stamp = None

    def _stated_end(self) -> float | None:
        """The stamp at which the track should end, where the container knows and does not guess."""
        track, name = self._track, self._container.format.name
        if self._edits:
            played = [(at, edit) for at, edit in self._edits.placed() if edit.start is not None]
            return max(float(at + edit.heard) for at, edit in played)
        if name.startswith(("mov", "flac", "wv", "ape", "tta")) and track.duration:
            return _seconds(track, track.duration + (track.start_time or 0))
        if name == "ogg":
            return _seconds(track, track.duration)
        if name.startswith("matroska"):
            with suppress(KeyError, ValueError):
                hours, minutes, seconds = map(float, track.metadata["DURATION"].split(":"))
                return 3600 * hours + 60 * minutes + seconds
            if len(self._container.streams) == 1 and self._container.duration:
                return self._container.duration / av.time_base
        return None

    def _mishaps(self) -> Iterator[Message]:
        timeline, form = self._timeline, f"{self.info.channels} channel(s) at {self.info.rate} Hz"
        length = timeline.position / self.info.rate
        if self._joints:
            cause = f"is {self._joints + 1} recordings joined"
            yield Message("joined", cause, "all are read, with the first's tags")
        if self._edits and any(edit.speed != 1 for edit in self._edits.edits):
            cause = "its edit list changes the speed of its sound"
            yield Message("speed_ignored", cause, "it is read at normal speed")
        if self._changes:
            cause = "changes its rate or channels along the way"
            yield Message("changes_form", cause, f"all of it is read as {form}")
        if self._jumps:
            places = _listed([f"by {_span(span)} at {at:.2f} s" for at, span in self._jumps])
            outcome = "that is taken for a reset of the clock, and the sound goes straight on"
            yield Message("clock_reset", f"its time stamps jump {places}", outcome)
        if holes := [(at, span) for at, span in timeline.holes if at or span > _NOTABLE]:
            places = _listed([f"from {at:.2f} to {at + span:.2f} s" for at, span in holes])
            yield Message("holes", f"has no sound {places}", "silence there keeps the rest in time")
        for at, span in timeline.cuts[:1]:
            if not at and span > _NOTABLE:
                cause = f"its sound starts {span:.2f} s before its picture"
                yield Message("early_sound", cause, "that much is left out")
        if cuts := [f"{at:.2f} s" for at, _ in timeline.cuts if at]:
            cause = f"its sound overlaps itself at {_listed(cuts)}"
            yield Message("overlap", f"{cause}, and is cut to follow the picture")
        # A stream that was joined in mid-frame starts with a packet that cannot be decoded.
        damage = [
            time
            for time in self._damage
            if _NOTABLE < time < length - _NOTABLE
            and not any(at - _NOTABLE <= time <= at + span + _NOTABLE for at, span in holes)
        ]
        if damage:
            places = _listed(list(dict.fromkeys(f"{time:.1f} s" for time in damage)))
            yield Message("partly_damaged", f"is damaged at {places}", "the rest is read")
        stated = (self._stated_end() or 0) - (self.origin or 0)
        stated -= sum(span for _, span in self._jumps)
        broken_end = any(time >= length - _NOTABLE for time in self._damage)
        if stated > length + _NOTABLE:
            cause = f"ends after {length:.2f} s of the {stated:.2f} s in its header"
            yield Message("cut_short", cause)
        elif self._outline.cut_short or broken_end:
            cause = f"is damaged or cut short after {length:.2f} s"
            yield Message("cut_short", cause, "all before that is read")


def _check_made(path: Path, code: str, cause: str, made: float, sound: float) -> None:
    """Stamps and edits cost nothing, so a small file could fill any memory or disk."""
    if made > (limit := max(_MOST_MADE, _MOST_MADE_PER_SOUND * sound)):
        cause = f"{cause.format(_span(made))} {_span(sound)} of sound, beyond the limit of"
        raise FileError(path, code, f"{cause} {_span(limit)}", "export it again")


@tracks.once_per_file
def _check_holes(path: Path, number: int) -> None:
    """At the cost of the sound alone, as no silence is made."""
    with ExitStack() as resources:
        decoder = Decoder(path, resources, number)
        timeline, rate = decoder._timeline, decoder.info.rate
        sound = sum(len(samples) for _, samples in timeline.gaps_and_sound(decoder._played()))
    lengths = timeline.silence / rate, sound / rate
    _check_made(path, "too_many_holes", "its time stamps leave {} of holes in", *lengths)


def _conversion_key(frame: Any) -> tuple[int, int, str, str]:
    return *tracks.form_of(frame), frame.format.name


def _subtype(track: Any) -> str:
    codec, samples = track.codec_context.name, track.format
    if samples and samples.bits <= 16:
        return "PCM_16"
    if samples and (codec, samples.name) == ("wavpack", "fltp"):
        return "FLOAT"
    return next((own for start, own in _SUBTYPES.items() if codec.startswith(start)), codec.upper())


def _seconds(stream: Any, ticks: int | None) -> float | None:
    return None if ticks is None else float(ticks * stream.time_base)


def _span(seconds: float) -> str:
    return f"{seconds / 3600:.1f} h" if seconds >= 3600 else f"{seconds:.1f} s"


def _listed(places: list[str]) -> str:
    return ", ".join(places if len(places) < 5 else [*places[:3], f"and {len(places) - 3} more"])
