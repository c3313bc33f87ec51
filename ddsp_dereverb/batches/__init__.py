"""Running a model over many or long files: planning, blocks, devices and ranks.

The names are imported on first use, so that a device can be tested without any audio library.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ddsp_dereverb.batches.files import dereverb_files, separate_files
    from ddsp_dereverb.batches.options import BatchOptions, FileResult

__all__ = ["BatchOptions", "FileResult", "dereverb_files", "separate_files"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.files"), name)
