"""Running a model over many or long files: planning, blocks, devices and ranks."""

from ddsp_dereverb.batches.files import dereverb_files, separate_files
from ddsp_dereverb.batches.options import BatchOptions, FileResult

__all__ = ["BatchOptions", "FileResult", "dereverb_files", "separate_files"]
