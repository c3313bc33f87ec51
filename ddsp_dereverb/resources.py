"""Where the shipped configs and models are."""

from pathlib import Path

# The weights in `models/`, and the job of each.
MODELS = {
    "default": "dereverb",
    "dereverb": "dereverb",
    "inverse": "dereverb",
    "live": "dereverb",
    "dialogue": "separate",
    "dialogue_cnn": "separate",
    "dialogue_unet": "separate",
    "t60": "t60",
}


def shipped(folder: str) -> Path:
    """`configs` or `models`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent
    return package / folder if (package / folder).is_dir() else package.parent / folder


def weights_path(name: str | Path) -> Path:
    """The file of a shipped model with this name, or else `name` as a path."""
    return shipped("models") / f"{name}.safetensors" if str(name) in MODELS else Path(name)
