"""The image method of `scripts/`."""

import runpy
from pathlib import Path

SCRIPT = Path(__file__).parents[2] / "scripts/shoebox.py"
shoebox_response = runpy.run_path(str(SCRIPT))["shoebox_response"]
