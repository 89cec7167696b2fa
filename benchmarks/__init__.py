"""Measurements beside other tools. Run each from the repository's root, as `python -m benchmarks.NAME`."""

import os
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("TORCHMI_DATA", ROOT.parent / "shared" / "data")).resolve()
