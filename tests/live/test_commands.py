import io
import itertools
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import soundfile
import torch
from click.testing import CliRunner
from support.live import COMMAND, error_db, small_network
from support.measuring import run
from support.rooms import RATE, record, taps, voice

from ddsp_dereverb import Dereverb, LiveDereverb, Separator, Stream
from ddsp_dereverb.cli import main
from ddsp_dereverb.io import read_audio, save_weights, write_audio
from ddsp_dereverb.live import Graph, cache
from ddsp_dereverb.networks import MaskNetwork

TAKE = record(voice(1.5), taps(channels=2))
RAW = TAKE.T.numpy().astype("<f4").tobytes()
INTEGERS = (TAKE.T * 32768).round().numpy().astype("<i2")
WIDE = INTEGERS.astype("<i4") << 16


def wav(audio, subtype, format="WAV"):
    soundfile.write(file := io.BytesIO(), audio.T, RATE, subtype, format=format)
    return file.getvalue()


def expected(**settings):
    return LiveDereverb(RATE, small_network(), **settings)(TAKE)


def flags(weights):
    return ["stream", "--rate", str(RATE), "--channels", "2", "--weights", str(weights)]


def piped(weights, content, *more):
    return run(*flags(weights), *more, input=content)


def samples(content, kind="<f4"):
    return np.frombuffer(content, kind).reshape(-1, 2).T.astype(np.float32)


def test_the_graph_is_flat_valid_and_free_of_paths(graph_file):
    model = onnx.load(graph_file)
    onnx.checker.check_model(model)
    shapes = [[d.dim_value for d in x.type.tensor_type.shape.dim] for x in model.graph.input]
    assert shapes[0] == [2 * 128] and len(shapes[1]) == 1
    assert {x.key: x.value for x in model.metadata_props}["latency_samples"] == "192"
    assert b".py" not in graph_file.read_bytes()


@pytest.mark.parametrize("settings", [{}, {"noise_reduction": 6, "reverb_reduction": 10}])
def test_the_graph_and_its_controls_agree_with_torch(graph_file, settings):
    stream = Stream(Graph(graph_file))
    vars(stream.model).update(settings)
    found = [*map(stream, np.array_split(TAKE.numpy(), 7, -1)), stream.flush()]
    assert error_db(np.concatenate(found, -1), expected(**settings)) < -60


def test_the_graph_survives_silence_and_nan(graph_file):
    flawed = np.concatenate([np.zeros((2, 1280)), np.full((2, 1280), np.nan), TAKE[:, :1280]], 1)
    output, state = Graph(graph_file).step(flawed)
    assert not output[:, :2400].any() and output.any() and np.isfinite(state).all()


@pytest.mark.parametrize(
    ("core", "sizes"),
    [("compact", {"width": 16, "blocks": 1}), ("cnn", {"blocks": 1}), ("unet", {"levels": 2})],
)
def test_a_separators_graph_takes_any_length(core, sizes, tmp_path):
    network, channels = MaskNetwork(core, **sizes).eval(), 1 + (core != "cnn")
    save_weights(network, weights := tmp_path / "stems.safetensors")
    form = ["--rate", "8000", "--channels", str(channels), "--weights", str(weights)]
    assert CliRunner().invoke(main, ["export", *form, "-o", f"{weights}.onnx"]).exit_code == 0
    session = onnxruntime.InferenceSession(f"{weights}.onnx")
    for clip in (TAKE[:channels, :3001], TAKE[:channels, :3200], TAKE[:channels]):
        stems = session.run(["dialogue", "background"], {"audio": clip.numpy()})
        assert max(map(error_db, stems, Separator(network)(clip, RATE))) < -60


def test_a_pipe_gives_floats_or_integers_aligned_and_as_long(graph_file):
    result = piped(graph_file, RAW)
    assert error_db(samples(result.stdout_bytes), expected()) < -60 and not result.stderr
    result = piped(graph_file, INTEGERS.tobytes(), "--format", "s16le", "--noise-reduction", "3")
    assert error_db(samples(result.stdout_bytes, "<i2") / 32768, expected(noise_reduction=3)) < -35


@pytest.mark.parametrize(
    ("content", "more", "status", "code", "named"),
    [
        (RAW + b"abc", [], 0, "cut_short", "3 byte"),
        (b"", [], 0, "empty", ""),
        (RAW + b"\xff" * 8, [], 0, "not_finite", ""),
        (b"RIFF" + RAW, [], 1, "not_raw", ""),
        (b"fLaC" + RAW, [], 1, "not_raw", ""),
        (b"\0\0\0\x20ftypisom" + RAW, [], 1, "not_raw", ""),
        (wav(TAKE, "PCM_16", "W64"), [], 1, "not_raw", ""),
        (wav(TAKE, "PCM_16", "AU"), [], 1, "not_raw", ""),
        (INTEGERS.tobytes(), [], 1, "wrong_samples", "s16le"),
        (bytes(40_000) + WIDE.tobytes(), [], 1, "wrong_samples", "integers, not"),
        (INTEGERS.astype("<f4").tobytes(), [], 1, "wrong_samples", "units of integers"),
        (RAW, ["--format", "s16le"], 1, "wrong_samples", "f32le"),
        (wav(TAKE, "ULAW"), [], 1, "not_raw", ""),
        (wav(TAKE, "PCM_16"), ["--format", "f32le"], 2, None, "--format"),
        (RAW, ["--channel", "3"], 2, None, "channel 3"),
        (RAW, ["--rate", "16000"], 1, "other_form", "8000 Hz"),
        (RAW, ["--weights", "dialogue"], 1, "wrong_weights", "dialogue"),
        (RAW, ["--weights", "missing.onnx"], 1, "bad_graph", "missing.onnx"),
        (RAW, ["--buffer", "20"], 2, None, "--buffer"),
        (RAW, ["--input", "1"], 2, None, "--output"),
    ],
    ids=itertools.count(),
)
def test_what_is_wrong_with_a_pipe_is_said(graph_file, content, more, status, code, named):
    result = piped(graph_file, content, *more)
    assert result.exit_code == status and named in result.stderr
    assert result.codes[-1:] == [code] * bool(code)


@pytest.mark.parametrize(
    ("subtype", "format", "size"),
    [
        ("PCM_16", "WAV", None),
        ("PCM_24", "WAVEX", None),
        ("PCM_32", "RF64", None),
        ("FLOAT", "WAV", b"\xff" * 4),
        ("PCM_16", "WAV", bytes(4)),
    ],
)
def test_a_wav_comes_out_as_a_wav_of_its_kind(graph_file, subtype, format, size):
    content = wav(TAKE, subtype, format)
    if size:  # as from a program that cannot know it
        content = content[: (at := content.index(b"data") + 4)] + size + content[at + 4 :]
    else:
        content += b"LIST\4\0\0\0INFO"
    result = CliRunner().invoke(main, ["stream", "--weights", str(graph_file)], input=content)
    with soundfile.SoundFile(io.BytesIO(result.stdout_bytes)) as file:
        assert (file.samplerate, file.subtype) == (RATE, subtype) and not result.stderr
        assert error_db(file.read(dtype="float32").T, expected()) < -35


class Through:
    """In a graph's place, a gain of 12 dB on one channel."""

    rate, channels, hop, latency_samples = RATE, 1, 128, 1

    def step(self, chunk, state):
        joined = np.concatenate([np.zeros((1, 1)) if state is None else state, chunk], 1)
        return 4 * joined[:, :-1], joined[:, -1:]


def test_one_channel_is_picked_and_its_peaks_are_lowered_without_distortion(monkeypatch):
    monkeypatch.setattr("ddsp_dereverb.cli.stream._graph", lambda *_: Through())
    tone = np.sin(np.arange(2 * RATE) / 4) * np.repeat([0.5, 0.1], RATE)
    content = np.stack([0 * tone, tone], 1).astype("<f4").tobytes()
    found = np.frombuffer(piped("any", content, "--channel", "2").stdout_bytes, "<f4")
    assert len(found) == len(tone) and np.abs(found).max() <= 1
    assert error_db(found[100:RATE].copy(), 2 * tone[100:RATE]) < -35
    assert error_db(found[-RATE // 2 :].copy(), 4 * tone[-RATE // 2 :]) < -100


@pytest.mark.parametrize(("gain", "place"), [(20, 0), (32768, 6000), (1e30, 6000)])
def test_the_output_never_passes_full_scale(graph_file, gain, place):
    loud = torch.cat([TAKE[:, :place], gain * TAKE[:, place:]], 1).T.numpy().tobytes()
    result = piped(graph_file, loud, "--noise-reduction", "0", "--reverb-reduction", "0")
    assert 0.01 < np.abs(samples(result.stdout_bytes)).max() <= 1


@pytest.mark.parametrize("size", [10, 1e3, -1e5])
def test_one_wild_sample_does_not_move_the_level(graph_file, size):
    flawed = TAKE.clone()
    flawed[0, 3000] = size
    piped_through = samples(piped(graph_file, flawed.T.numpy().tobytes()).stdout_bytes)
    for found in (piped_through, LiveDereverb(RATE, small_network())(flawed)):
        assert error_db(found[:, 4000:], expected()[:, 4000:]) < -25


def test_a_graph_leaves_its_callers_arithmetic_alone(graph_file):
    script = (
        "import sys, numpy; from ddsp_dereverb.live import Graph; graph = Graph(sys.argv[1]);"
        "graph.step(numpy.zeros((2, graph.hop))); assert numpy.float32(1e-30) * 1e-10 > 0"
    )
    subprocess.run([sys.executable, "-c", script, graph_file], check=True)


def test_sound_comes_out_while_the_pipe_is_open_and_a_closed_one_ends_it_quietly(graph_file):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*COMMAND, *flags(graph_file)], **pipes) as child:
        child.stdin.write(RAW[: 8 * 1000 + 3])
        child.stdin.flush()
        assert len(child.stdout.read(8 * (1000 - 320))) == 8 * (1000 - 320)
        child.stdout.close()
        child.stdin.write(RAW[8 * 1000 + 3 : 8 * 3000])
        child.stdin.close()
        assert (child.stderr.read(), child.wait()) == (b"", 0)


def test_a_prepared_graph_is_kept_for_the_same_weights_and_settings(
    weights, graph_file, tmp_path, monkeypatch
):
    exports = []
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda _: tmp_path)
    monkeypatch.setattr(
        "ddsp_dereverb.live.export.live_graph",
        lambda *_: exports.append(1) or graph_file.read_bytes(),
    )
    first, second = (piped(weights, RAW) for _ in range(2))
    assert first.stdout_bytes == second.stdout_bytes and len(exports) == 1
    assert "preparing" in first.stderr and not second.stderr
    damaged = bytearray((kept := next(tmp_path.iterdir())).read_bytes())
    damaged[len(damaged) // 2] ^= 1
    kept.write_bytes(damaged)
    assert piped(weights, RAW).stdout_bytes == first.stdout_bytes
    piped(weights, RAW, "--no-makeup")
    assert len(exports) == 3 and len(list(tmp_path.iterdir())) == 2


def test_the_code_that_a_prepared_graph_depends_on_is_all_there():
    assert all(any(Path(cache.__file__).parents[1].glob(each)) for each in cache.SOURCES)


def test_streaming_a_graph_needs_no_torch(graph_file):
    script = "import sys; sys.modules['torch'] = None; " + COMMAND[2]
    result = subprocess.run(
        [*COMMAND[:2], script, *flags(graph_file)], input=RAW, capture_output=True
    )
    assert len(result.stdout) == len(RAW), result.stderr


def test_live_weights_choose_their_method_for_files():
    model = Dereverb(tuned=small_network())
    assert model.method == "live"
    assert error_db(model.process(TAKE[None], RATE).audio[0], expected(makeup=False)) < -60


def test_a_dash_stands_for_stdin_and_stdout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_audio("take.flac", TAKE, RATE)

    def dereverb(*arguments):
        content = (tmp_path / "take.flac").read_bytes()
        return CliRunner().invoke(main, ["dereverb", *arguments, "--method", "mar"], input=content)

    assert dereverb("take.flac", "-o", "clean.flac").exit_code == 0
    assert dereverb("-", "-o", "a.flac").exit_code == 0
    for source in ("-", "take.flac"):
        result = dereverb(source, "-o", "-")
        (tmp_path / "b.flac").write_bytes(result.stdout_bytes)
        assert torch.equal(read_audio("b.flac")[0], read_audio("clean.flac")[0])
        assert "done" in result.stderr
    assert torch.equal(read_audio("a.flac")[0], read_audio("clean.flac")[0])
    assert [dereverb(*x, "-o", "-").exit_code for x in (["."], ["a.flac", "b.flac"])] == [2, 2]
    assert not (tmp_path / "-").exists()
