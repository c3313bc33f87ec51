import av
import mutagen
import numpy as np
import pytest
from mutagen.mp4 import MP4, MP4Cover
from support.audio_files import chunks_in, form, load, pass_through, refused, tones

from ddsp_dereverb.io import audio_info, read_audio


def encode(path, samples=None, codec="aac", layout="stereo", video=False):
    with av.open(str(path), "w") as container:
        container.metadata["title"] = "Tórshavn"
        pictures = container.add_stream("mpeg4", 10, width=16, height=16) if video else None
        if samples is not None:
            track = container.add_stream(codec, 48000, layout=layout)
            frame = av.AudioFrame.from_ndarray(
                samples.astype(np.float32).reshape(1, -1), "flt", layout
            )
            frame.sample_rate, frame.pts = 48000, 0
            container.mux(track.encode(frame) + track.encode())
        if pictures:
            blank = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8))
            container.mux(pictures.encode(blank) + pictures.encode())
    return path


@pytest.mark.parametrize(("name", "video"), [("a.M4A", False), ("a.mp4", True)])
def test_sound_comes_out_aligned_as_lossless_wav(tmp_path, name, video):
    source = encode(tmp_path / name, tones(2), video=video)
    tagged = MP4(source)
    tagged["covr"] = [MP4Cover(b"picture")]
    tagged.save()
    (output,) = pass_through(source).outputs
    assert (output.name, form(output)) == ("a.wav", ("WAV", "PCM_24", 48000, 2, 24000))
    assert np.std(load(output) - tones(2)) < 0.01
    assert audio_info(source).frames == 24000
    tags = mutagen.File(output)
    assert (tags["TIT2"].text, tags["APIC:"].data) == (["Tórshavn"], b"picture")


def test_surround_keeps_its_order_and_layout(tmp_path):
    (output,) = pass_through(encode(tmp_path / "a.mov", tones(8), "pcm_s16le", "7.1")).outputs
    np.testing.assert_allclose(load(output), tones(8), atol=1e-4)
    assert int.from_bytes(chunks_in(output)[b"fmt "][20:24], "little") == 0x63F


def test_silent_film_and_damaged_file_are_refused(tmp_path):
    with refused("no_sound_track"):
        read_audio(encode(tmp_path / "a.mp4", video=True))
    path = encode(tmp_path / "b.m4a", tones(2))
    path.write_bytes(path.read_bytes()[:2000])
    with refused("damaged"):
        read_audio(path)
