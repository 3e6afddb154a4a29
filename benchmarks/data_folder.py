"""Where the benchmarks find the real public data."""

import os
import sys
from pathlib import Path

DATA = Path(os.environ.get("JAXKF_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
if not DATA.is_dir():
    sys.exit("The benchmarks need the real data. Set JAXKF_DATA to their folder.")
