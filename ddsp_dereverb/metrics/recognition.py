"""A speech recogniser from Hugging Face."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ddsp_dereverb.acoustics.envelope import unit_peak
from ddsp_dereverb.dsp.convolution import fit_length, resample
from ddsp_dereverb.errors import FileError, InputError, Message, require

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
        config = library.AutoConfig.from_pretrained(name, **plain)
        kind = (
            library.AutoModelForSpeechSeq2Seq
            if config.is_encoder_decoder
            else library.AutoModelForCTC
        )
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
            raise FileError(name, Message("not_fetched", cause, remedy)) from error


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
            raise FileError(model, Message("bad_setting", cause, "give a code such as en or de"))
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
            raise InputError(
                Message("bad_shape", cause, "give (batch, time), and a length per row")
            )
        texts = []
        with hushed():
            for index, row in enumerate(audio.cpu().float()):
                row = resample(
                    row if lengths is None else row[: int(lengths[index])], rate, self.rate
                )
                parts = (self._read(part).strip() for part in cut_in_pauses(row, self.rate))
                texts.append(" ".join(filter(None, parts)))
        return texts
