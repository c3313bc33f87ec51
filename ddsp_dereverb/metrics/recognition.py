"""A speech recogniser from Hugging Face, and how many words it gets wrong."""

import contextlib
import unicodedata
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ddsp_dereverb.acoustics.envelope import unit_peak
from ddsp_dereverb.dsp.convolution import fit_length, resample
from ddsp_dereverb.errors import FileError, InputError, require

USUAL_MODEL = "openai/whisper-small"
# Whisper hears no more at once, and a CTC model's attention grows with the square.
LONGEST_SECONDS, EARLIEST_CUT_SECONDS, SHORTEST_SECONDS = 30, 20, 0.1
# A model that gets stuck on a phrase is stopped at a pace that nobody speaks at.
TOKENS_PER_SECOND, MOST_TOKENS = 20, 440


@contextlib.contextmanager
def hushed() -> Iterator[Any]:
    """The transformers package, without its bars and its advice to those who train."""
    transformers = require("transformers", "asr")
    logging = transformers.utils.logging
    level, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        with warnings.catch_warnings(action="ignore"):
            yield transformers
    finally:
        logging.set_verbosity(level)
        if bars:
            logging.enable_progress_bar()


def load_recogniser(name: str) -> tuple[Any, Any]:
    """The processor and the model. Neither a pickle nor a repository's own code is opened."""

    def load(library: Any, local_files_only: bool) -> tuple[Any, Any]:
        plain = {"trust_remote_code": False, "local_files_only": local_files_only}
        is_whisper = library.AutoConfig.from_pretrained(name, **plain).is_encoder_decoder
        kind = library.AutoModelForSpeechSeq2Seq if is_whisper else library.AutoModelForCTC
        model = kind.from_pretrained(name, use_safetensors=True, **plain)
        return library.AutoProcessor.from_pretrained(name, **plain), model.float().eval()

    with hushed() as library, torch.random.fork_rng(devices=[]):
        with contextlib.suppress(Exception):  # the hub is asked only for what is not here yet
            return load(library, local_files_only=True)
        try:
            return load(library, local_files_only=False)
        except Exception as error:  # the hub's errors share no base
            why = str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")
            cause = f"cannot be loaded as a recogniser ({why:.150})"
            remedy = "give the Hugging Face name or folder of a Whisper or CTC model in safetensors"
            raise FileError(name, "not_fetched", cause, remedy) from error


def cut_in_pauses(audio: Tensor, rate: int) -> Iterator[Tensor]:
    """Parts of at most 30 s, each of which ends at the quietest moment of its last 10 s."""
    first, step = EARLIEST_CUT_SECONDS * rate, rate // 10
    while len(audio) > LONGEST_SECONDS * rate:
        levels = avg_pool1d(audio[None, first : LONGEST_SECONDS * rate].square(), 2 * step, step)
        cut = first + (int(levels.argmin()) + 1) * step
        yield audio[:cut]
        audio = audio[cut:]
    yield audio


class Recogniser:
    """`Recogniser(name)(audio, rate, lengths)` is the text of each row of `(batch, time)` speech.

    Args:
        model: A Whisper or CTC model's name on Hugging Face, which is downloaded once, or a folder.
        language: Such as `en`, for a model that knows several. By default it guesses, clip by clip.
    """

    def __init__(self, model: str = USUAL_MODEL, language: str | None = None) -> None:
        self.processor, self.model = load_recogniser(model)
        self.rate: int = self.processor.feature_extractor.sampling_rate
        known = getattr(getattr(self.model, "generation_config", None), "lang_to_id", None)
        if known and language and f"<|{language}|>" not in known:
            cause = f"knows no language {language!r}"
            raise FileError(model, "bad_setting", cause, "give a code such as en or de")
        self.prompt = {"task": "transcribe", "language": language} if known else {}

    def _read(self, audio: Tensor) -> str:
        if not audio.any():  # Whisper would make something up
            return ""
        audio = fit_length(unit_peak(audio), max(len(audio), round(SHORTEST_SECONDS * self.rate)))
        heard = self.processor.feature_extractor(
            audio.numpy(), sampling_rate=self.rate, return_tensors="pt"
        ).to(self.model.device)
        if not self.model.config.is_encoder_decoder:
            return str(self.processor.batch_decode(self.model(**heard).logits.argmax(-1))[0])
        most = min(round(TOKENS_PER_SECOND * (len(audio) / self.rate + 1)), MOST_TOKENS)
        tokens = self.model.generate(**heard, **self.prompt, max_new_tokens=most, do_sample=False)
        return str(self.processor.batch_decode(tokens, skip_special_tokens=True)[0])

    @torch.no_grad()
    def __call__(self, audio: Tensor, rate: int, lengths: Tensor | None = None) -> list[str]:
        """`lengths` are in samples. Each row is read alone, as padding sways some models."""
        if audio.ndim != 2 or (lengths is not None and len(lengths) != len(audio)):
            cause = f"the audio is shaped {tuple(audio.shape)}"
            raise InputError("bad_shape", cause, "give (batch, time), and a length per row")
        texts = []
        with hushed():
            for index, row in enumerate(audio.cpu().float()):
                own = row if lengths is None else row[: int(lengths[index])]
                parts = cut_in_pauses(resample(own, rate, self.rate), self.rate)
                texts.append(" ".join(filter(None, (self._read(part).strip() for part in parts))))
        return texts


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
            raise InputError("needs_dry", cause, "give a manifest with text")
        # Every method is held against the same target in turn.
        if not (self.last and self.last[1] == rate and torch.equal(self.last[0], target)):
            self.last = target.clone(), rate, self.read(target, rate)
        return self.last[2]

    def __call__(
        self, estimate: Tensor, target: Tensor | None, rate: int, text: str | None = None
    ) -> tuple[float, int]:
        reference = text or self.reading_of(target, rate)
        if not words(reference, self.language):
            raise InputError("no_words", "the reference holds no words")
        errors, count = word_errors(reference, self.read(estimate, rate), self.language)
        return 100 * errors / count, count
