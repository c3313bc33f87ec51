"""In Ogg, each microphone keeps its treble and its place, and no label is made up."""

import numpy as np
import pytest
from support.audio_files import chunks_in, load, noise, pass_through, save
from support.media import RATE, encode, layout_of, microphones

from ddsp_dereverb.io import audio_info, read_audio, write_audio


@pytest.mark.parametrize("channels", [3, 6, 7, 8])
@pytest.mark.parametrize("kind", ["ogg", "opus"])
@pytest.mark.parametrize("name", ["a.wav", "a.flac"])
def test_every_channel_keeps_its_treble(tmp_path, channels, kind, name):
    array = microphones(channels)
    (output,) = pass_through(save(tmp_path / name, array, RATE), format=kind).outputs
    audio, rate = read_audio(output)
    assert rate == RATE and (audio.numpy().T - array).std(0).max() < 0.02


@pytest.mark.parametrize(("suffix", "rate"), [("ogg", 44100), ("opus", 16000)])
def test_rate_and_length_are_exact(tmp_path, suffix, rate):
    source = save(tmp_path / "a.wav", microphones(6)[:12345], rate)
    write_audio(tmp_path / f"b.{suffix}", *read_audio(source))
    info = audio_info(tmp_path / f"b.{suffix}")
    assert (info.rate, info.frames, len(load(tmp_path / f"b.{suffix}"))) == (rate, 12345, 12345)


@pytest.mark.parametrize("channels", [6, 8, 16])
def test_libsndfile_reads_opus_of_many_loud_channels(tmp_path, channels):
    array = noise(1, channels, RATE)
    (output,) = pass_through(save(tmp_path / "a.wav", array, RATE), format="opus").outputs
    assert load(output).shape == array.shape


@pytest.mark.parametrize(
    ("kind", "rate", "stored"),
    [("mp3", 96000, 48000), ("opus", 44100, 48000), ("mp3", 9600, 11025)],
)
def test_a_rate_that_the_codec_lacks_is_converted_with_a_word(tmp_path, kind, rate, stored):
    def pair(rate):
        return 0.2 * np.sin(2 * np.pi * np.arange(rate)[:, None] / rate * [500, 700])

    result = pass_through(save(tmp_path / "a.wav", pair(rate), rate), format=kind)
    audio, found = read_audio(result.outputs[0])
    assert (found, [each.code for each in result.warnings]) == (stored, ["resampled"])
    assert (audio.numpy().T - pair(stored)).std() < 0.02


@pytest.mark.parametrize("muxer", ["ogg", "webm"])
@pytest.mark.parametrize(
    ("layout", "family"), [("ambisonic 1", 2), ("4 channels", 255), ("quad", 1)]
)
def test_opus_keeps_what_its_channels_mean(tmp_path, muxer, layout, family):
    source, options = tmp_path / f"a.{muxer}", {"mapping_family": str(family)}
    source.write_bytes(
        encode(muxer, "libopus", microphones(4), layout=layout, sound_options=options)
    )
    again, plain = pass_through(source, format="opus"), pass_through(source)
    assert (layout_of(again.outputs[0]), again.warnings) == (layout, [])
    mask = int.from_bytes(chunks_in(plain.outputs[0])[b"fmt "][20:24], "little")
    assert mask == 0x33 * (layout == "quad")
    assert ["ambisonic flag" in each for each in plain.warnings] == [True] * (family == 2)


def test_vorbis_says_that_it_labels_an_array(tmp_path):
    source = save(tmp_path / "a.wav", np.zeros((4000, 4)) + 0.1)
    assert [each.code for each in pass_through(source, format="ogg").warnings] == ["mislabelled"]
    assert pass_through(source, format="opus").warnings == []
