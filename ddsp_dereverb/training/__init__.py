"""Training and evaluation: corpora, scenes, the Lightning module and Hydra configs."""

from ddsp_dereverb.errors import InputError, Message


def bad_setting(cause: str, remedy: str = "") -> InputError:
    return InputError(Message("bad_setting", cause, remedy))
