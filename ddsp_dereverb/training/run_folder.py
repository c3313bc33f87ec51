"""The folder that holds a run's config and results."""

import hashlib
import re
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from ddsp_dereverb.errors import FileError

# These may change between the start of a run and its resumption.
FREE_KEYS = ("run_dir", "trainer", "logger", "epochs", "patience", "workers")
# A class counts under the path that it was released with, so moving it changes no run's identity.
RELEASED_TARGETS = {
    f"ddsp_dereverb.training.scenes.{name}": f"ddsp_dereverb.training.calibration_scenes.{name}"
    for name in ("Calibrated", "LabelledDecay", "Paired")
}


def identity(config: DictConfig) -> str:
    fixed = OmegaConf.masked_copy(config, [str(key) for key in config if key not in FREE_KEYS])
    text = OmegaConf.to_yaml(fixed, sort_keys=True)
    text = re.sub(r"(?<=_target_: )\S+", lambda path: RELEASED_TARGETS.get(path[0], path[0]), text)
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def claim_folder(config: DictConfig) -> Path:
    """Make the run's folder and save the config in it. Another run's folder is refused."""
    folder = Path(config.run_dir or f"runs/{config.name}-{identity(config)}")
    saved = folder / "config.yaml"
    if saved.exists():
        earlier = OmegaConf.load(saved)
        if not isinstance(earlier, DictConfig) or identity(earlier) != identity(config):
            raise FileError(folder, "holds a run with other settings; choose another run_dir")
    folder.mkdir(parents=True, exist_ok=True)
    OmegaConf.save(config, saved)
    return folder
