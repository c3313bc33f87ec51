"""Every kind of output holds its record, and hands it on to no other."""

import numpy as np
import pytest
from support.media import RATE, encode, sound

from ddsp_dereverb.io import AudioInfo, read_audio
from ddsp_dereverb.io.formats import CONTAINERS, REMUX_FORMATS, output_format
from ddsp_dereverb.io.marks import record_of
from ddsp_dereverb.io.metadata import read_metadata
from ddsp_dereverb.io.reader import AudioReader
from ddsp_dereverb.io.remux import plan_remux, remuxer
from ddsp_dereverb.io.writer import encoder

SOUND = sound(0.4)
VIDEOS = {muxer: suffix for suffix, muxer in reversed(REMUX_FORMATS.items())}
PICTURES = {
    "webm": "libvpx",
    "ogg": "libvpx",
    "flv": "flv",
    "mxf": "mpeg2video",
    "vob": "mpeg2video",
}


def copied(source, output, record):
    with AudioReader(source) as reader, output.open("w+b") as file:
        if output.suffix in CONTAINERS:
            info = output_format(AudioInfo(RATE, 1, len(SOUND), "WAV", "FLOAT"), output.suffix)
            writing = encoder(file, info, read_metadata(reader), record)
        else:
            plan = plan_remux(source, reader.decoder, output.suffix, None)
            writing = remuxer(file, plan, RATE, reader.decoder.origin, lambda warning: None, record)
        with writing as write:
            write(SOUND[:, None])
    return output


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", [*CONTAINERS, *VIDEOS.values()])
def test_a_record_comes_back_and_is_not_carried_on(tmp_path, suffix):
    picture = PICTURES.get(REMUX_FORMATS.get(suffix), "mpeg4")
    (source := tmp_path / "a").write_bytes(encode("nut", "pcm_s16le", SOUND, picture=picture))
    first = copied(source, tmp_path / f"b{suffix}", "0123456789")
    second = copied(first, tmp_path / f"c{suffix}", "abcdefghij")
    assert list(map(record_of, (source, first, second))) == [None, "0123456789", "abcdefghij"]
    assert b"0123456789" not in second.read_bytes().replace(b"\0", b"")
    assert np.isclose(read_audio(second)[0].shape[1], len(SOUND), atol=4096)
