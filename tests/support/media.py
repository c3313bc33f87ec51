"""Compressed files and videos, made with PyAV."""

import functools
import io
import pickle
import struct
from fractions import Fraction

import av
import numpy as np
from scipy import signal

RATE = 48000
FRAME = 960
# The quickest search of each encoder, whose files have the same structure.
QUICK = {
    "aac": {"aac_coder": "fast"},
    "libmp3lame": {"compression_level": "9"},
    "libopus": {"compression_level": "0"},
}


def sound(seconds=3.0, seed=0):
    """Noise below 3 kHz, whose waveform survives coding and matches itself at one place only."""
    white = np.random.default_rng(seed).standard_normal(round(seconds * RATE))
    return 0.2 * signal.sosfilt(signal.butter(4, (200, 3000), "band", fs=RATE, output="sos"), white)


def made_once(make):
    """Like `functools.cache`, for arguments that are arrays and dicts too."""
    made = {}

    @functools.wraps(make)
    def cached(*args, **keywords):
        if (key := hash(pickle.dumps((args, keywords)))) not in made:
            made[key] = make(*args, **keywords)
        return made[key]

    return cached


@made_once
def encode(muxer, codec, samples, *, rate=RATE, layout="mono", picture=None, late=0.0, **extras):
    """The bytes of a file. `picture` is a codec, and `late` how long after it the sound starts.

    `extras` are `hole` (a start and a stop in seconds), `other` (a first, non-default track),
    `chapters` (titles by their start), `tags`, the muxer's `options`, the picture's `coding` and
    `rotation`, the sound's `sound_options`, and `data` for each frame in a track of its own.
    """
    file, (start, stop) = io.BytesIO(), extras.get("hole", (0, 0))
    seconds = len(samples) / RATE + late
    with av.open(file, "w", muxer, container_options=extras.get("options", {})) as container:
        container.metadata.update(extras.get("tags", {}))
        container.set_chapters(_chapters(extras.get("chapters", {}), seconds))
        video = (
            container.add_stream(picture, 25, width=32, height=32, thread_count=1)
            if picture
            else None
        )
        for name, value in extras.get("coding", {}).items():
            setattr(video.codec_context, name, value)
        if "rotation" in extras:
            video.set_display_rotation(extras["rotation"])
        sounds = [extras["other"], samples] if "other" in extras else [samples]
        tracks = [container.add_stream(codec, rate, layout=layout, bit_rate=96000) for _ in sounds]
        for track in tracks:
            track.codec_context.options = QUICK.get(codec, {}) | extras.get("sound_options", {})
        if "data" in extras:
            data = container.add_data_stream("bin_data")
            data.time_base = Fraction(1, 25)
        tracks[-1].disposition = av.stream.Disposition.default
        for at in range(0, round(seconds * RATE), FRAME):
            if video and at % (2 * FRAME) == 0:
                image = av.VideoFrame.from_ndarray(
                    np.full((48, 32), at // FRAME % 256, "u1"), "yuv420p"
                )
                image.pts = at // (2 * FRAME)
                container.mux(video.encode(image))
                if "data" in extras:
                    packet = av.Packet(extras["data"])
                    packet.stream, packet.time_base = data, Fraction(1, 25)
                    packet.pts, packet.dts, packet.duration = image.pts, image.pts, 1
                    container.mux(packet)
            for track, each in zip(tracks, sounds, strict=True):
                piece = each[max(first := at - round(late * RATE), 0) : max(first + FRAME, 0)]
                if len(piece) and not start <= at / RATE < stop:
                    container.mux(track.encode(_frame(piece, layout, at)))
        for stream in (*container.streams.video, *tracks):
            container.mux(stream.encode())
    return file.getvalue()


def _frame(piece, layout, at):
    channels = av.AudioLayout(layout).nb_channels
    packed = np.broadcast_to(piece.reshape(len(piece), -1), (len(piece), channels))
    frame = av.AudioFrame.from_ndarray(packed.reshape(1, -1).copy(), "dbl", layout)
    frame.rate, frame.pts, frame.time_base = RATE, at, Fraction(1, RATE)
    return frame


def _chapters(titles, seconds):
    starts = [round(1000 * time) for time in (*titles, seconds)]
    return [
        {"id": at + 1, "start": starts[at], "end": starts[at + 1], "time_base": Fraction(1, 1000)}
        | {"metadata": {"title": title}}
        for at, title in enumerate(titles.values())
    ]


def edited(content, spans, scale=0):
    """An MP4 that ends with its index, playing only `spans`. A start of None is a pause."""
    boxes, at = b"", 0
    while at < len(content):
        size, kind = struct.unpack_from(">I4s", content, at)
        body, at = content[at + 8 : at + size], at + size
        if kind == b"trak":
            scale = int.from_bytes(body.partition(b"mdhd")[2][12:16])
        if kind in (b"moov", b"trak", b"edts"):
            body = edited(body, spans, scale)
        elif kind == b"elst":
            delay, body = int.from_bytes(body[12:16]), len(spans).to_bytes(8)
            for start, stop in spans:
                first = -1 if start is None else delay + round(start * scale)
                body += struct.pack(">Iihh", round(1000 * (stop - (start or 0))), first, 1, 0)
        boxes += (len(body) + 8).to_bytes(4) + kind + body
    return boxes


def renamed(content, old, new):
    """An MP4 that ends with its index, with another code in place of one there."""
    samples, mark, index = content.rpartition(b"moov")
    assert old in index
    return samples + mark + index.replace(old, new)


def microphones(channels, seconds=0.5):
    """`(time, channel)`, with a pitch of its own far above a subwoofer's in each channel."""
    time = np.arange(round(seconds * RATE))[:, None] / RATE
    return 0.2 * np.sin(2 * np.pi * time * (1000 + 200 * np.arange(channels)))


def layout_of(path):
    with av.open(str(path)) as container:
        return container.streams.audio[0].layout.name


def pictures_of(path):
    """What a player shows: each frame's time from the first, and its pixels."""
    with av.open(str(path)) as container:
        container.streams.video[0].thread_count = 1
        frames = list(container.decode(video=0))
    return [
        (each.time and round(each.time - frames[0].time, 3), each.to_ndarray().tobytes())
        for each in frames
    ]


def chapters_of(path):
    with av.open(str(path)) as container:
        return {
            round(float(each["start"] * each["time_base"]), 2): each["metadata"]["title"]
            for each in container.chapters()
        }


def packets_of(path, **which):
    with av.open(str(path)) as container:
        return [bytes(packet) for packet in container.demux(**which) if packet.size]


def delay(heard, original, at):
    """By how many seconds the 0.3 s of `original` from `at` on come later in `heard`."""
    start = round(at * RATE)
    match = signal.correlate(heard, original[start : start + 3 * RATE // 10], "valid")
    return (match.argmax() - start) / RATE
