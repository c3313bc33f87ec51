"""How many words a recogniser gets wrong."""

import unicodedata

import torch
from torch import Tensor

from ddsp_dereverb.errors import InputError, Message, require
from ddsp_dereverb.metrics.recognition import USUAL_MODEL, Recogniser


def words(text: str, language: str | None = None) -> list[str]:
    """Without case and punctuation. In English, numbers, titles and contractions get one form."""
    text = unicodedata.normalize("NFKC", text).replace("’", "'").casefold()
    if language == "en":
        english = require("transformers.models.whisper.english_normalizer", "asr")
        return str(english.EnglishTextNormalizer({})(text)).split()
    signs = (" " if unicodedata.category(x)[0] in "PS" else x for x in text.replace("'", ""))
    return "".join(signs).split()


def word_errors(reference: str, found: str, language: str | None = None) -> tuple[int, int]:
    """The substitutions, deletions and insertions together, and the words of the reference."""
    distance = require("rapidfuzz.distance", "asr").Levenshtein.distance
    said = words(reference, language)
    return distance(said, words(found, language)), len(said)


class WordErrorRate:
    """In per cent, with the number of words as its weight. It hears the first channel.

    The reference is the `text`, or else what the recogniser reads in the `target`. The arguments
    are those of `Recogniser`.
    """

    needs_target = False

    def __init__(self, model: str = USUAL_MODEL, language: str | None = None) -> None:
        require("rapidfuzz", "asr")
        self.recogniser, self.language = Recogniser(model, language), language
        self.last: tuple[Tensor, int, str] | None = None

    def read(self, audio: Tensor, rate: int) -> str:
        return self.recogniser(audio.reshape(-1, audio.shape[-1])[:1], rate)[0]

    def reading_of(self, target: Tensor | None, rate: int) -> str:
        if target is None:
            cause = "there is neither a transcript nor a dry version"
            raise InputError(Message("needs_dry", cause, "give a manifest with text"))
        # Every method is held against the same target in turn.
        if not (self.last and self.last[1] == rate and torch.equal(self.last[0], target)):
            self.last = target.clone(), rate, self.read(target, rate)
        return self.last[2]

    def __call__(
        self, estimate: Tensor, target: Tensor | None, rate: int, text: str | None = None
    ) -> tuple[float, int]:
        reference = text or self.reading_of(target, rate)
        if not words(reference, self.language):
            raise InputError(Message("no_words", "the reference holds no words"))
        errors, count = word_errors(reference, self.read(estimate, rate), self.language)
        return 100 * errors / count, count
