"""Files of a measured room, and a way to run commands on them."""

import io
import json
from unittest import mock

import av
import numpy as np
import torch
from click.testing import CliRunner
from support.decays import RATE, noise, noise_decay
from torch.nn.functional import pad

from ddsp_dereverb import Room
from ddsp_dereverb.cli import main
from ddsp_dereverb.dsp.convolution import convolve
from ddsp_dereverb.errors import Message
from ddsp_dereverb.io.saved import save_room

# Valid on every file system, and trouble in HTML and in a spreadsheet.
AWKWARD_NAME = "=1+1 &lt;b&gt; {{7}} $x$ 'é'.wav"


def run(*arguments, input=None):
    """A command's result, with the `codes` of the errors and warnings that it worded."""
    with mock.patch.object(Message, "worded", autospec=True, side_effect=Message.worded) as spy:
        result = CliRunner().invoke(main, list(map(str, arguments)), input, catch_exceptions=False)
    result.codes = [call.args[0].code for call in spy.call_args_list]
    return result


def run_json(*arguments):
    result = run(*arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def room_response(t60=0.5, rate=RATE):
    response = 0.05 * noise_decay(t60, 1.0, floor_db=-75, rate=rate)
    response[0, 0] = 1
    return pad(response, (rate // 100, 0))


def record(played, response):
    recorded = 0.05 * pad(convolve(played, response), (0, RATE))
    return recorded + 1e-6 * noise(*recorded.shape)


def through_aac(audio, rate):
    """Mono audio as it comes back from an M4A file."""
    with av.open(file := io.BytesIO(), "w", "mp4") as container:
        stream = container.add_stream("aac", rate, layout="mono", bit_rate=3 * rate)
        frame = av.AudioFrame.from_ndarray(audio.contiguous().numpy(), "fltp", "mono")
        frame.sample_rate, frame.pts = rate, 0
        container.mux([*stream.encode(frame), *stream.encode(None)])
    with av.open(io.BytesIO(file.getvalue())) as container:
        pieces = [frame.to_ndarray() for frame in container.decode(audio=0)]
    return torch.from_numpy(np.concatenate(pieces, -1))


def room_file(folder):
    save_room(Room.from_response(room_response(), RATE), folder / "studio.room")
    return folder / "studio.room"
