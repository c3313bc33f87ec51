import pytest
import torch
from support.speech import CTC, RATE, WHISPER, fetched, spoken
from torch.nn.functional import pad

from ddsp_dereverb.dsp.convolution import resample
from ddsp_dereverb.errors import FileError, InputError
from ddsp_dereverb.metrics.recognition import (
    Recogniser,
    WordErrorRate,
    cut_in_pauses,
    word_errors,
    words,
)

pytest.importorskip("rapidfuzz")
pytest.importorskip("transformers")
LONG, SHORT = "the children went home after school", "good morning"


@pytest.mark.parametrize(
    ("reference", "found", "language", "expected"),
    [
        ("a b c d", "a x c", None, (2, 4)),
        ("a b", "a b c d e", None, (3, 2)),
        ("DON'T GO, WELL-KNOWN STRASSE", "Don’t go. Well known Straße!", None, (0, 5)),
        ("नमस्ते दुनिया।", "नमस्ते", None, (1, 2)),
        ("MISTER SMITH HAS TWENTY ONE", "Mr. Smith has 21.", "en", (0, 4)),
    ],
)
def test_errors_are_counted_in_words(reference, found, language, expected):
    assert word_errors(reference, found, language) == expected


def test_long_speech_is_cut_in_its_pauses():
    audio = torch.ones(7000)
    audio[2490:2510] = audio[4790:4810] = 0
    assert [len(part) for part in cut_in_pauses(audio, 100)] == [2500, 2300, 2200]


@pytest.mark.parametrize("name", [WHISPER, CTC])
def test_a_recogniser_reads_a_padded_batch_and_gives_the_rate_of_errors(name):
    metric = WordErrorRate(fetched(name), "en")
    long, short = (resample(spoken(text), RATE, 24_000) for text in (LONG, SHORT))
    # What lies beyond a length is not heard.
    batch = torch.cat([long, torch.cat([short, long], 1)[:, : long.shape[-1]], 0 * long])
    lengths = torch.tensor([long.shape[-1], short.shape[-1], 9])
    found = metric.recogniser(batch, 24_000, lengths)
    assert list(map(words, found)) == [LONG.split(), SHORT.split(), []]
    assert metric(long, None, 24_000, "the children went home before lunch today") == (300 / 7, 7)
    assert metric(0 * long, pad(short, (0, 99)), 24_000) == (100, 2)
    with pytest.raises(InputError) as caught:
        metric(long, 0 * long, 24_000)
    assert caught.value.code == "no_words"


def test_a_pickle_is_not_opened(tmp_path):
    from transformers import Wav2Vec2Config

    Wav2Vec2Config().save_pretrained(tmp_path)
    torch.save({}, tmp_path / "pytorch_model.bin")
    with pytest.raises(FileError, match=r"no file named model\.safetensors") as caught:
        Recogniser(str(tmp_path))
    assert "\n" not in str(caught.value)
