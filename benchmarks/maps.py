"""The README's first command against the release fe5d15a, as JSON: python benchmarks/maps.py RELEASE [LOG]

RELEASE is a checkout of that commit. Each time is that of the whole command, with three fields and with hourly ones.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
ROUNDS = 2


def seconds(code: Path, log: Path, hours: float) -> float:
    flags = "--mode=estimate", f"--input={log}", "--track_drifting", f"--interval={hours}h", "--output=map.nc"
    with tempfile.TemporaryDirectory() as folder:
        environment, began = os.environ | {"PYTHONPATH": str(code), "XDG_CACHE_HOME": folder}, time.perf_counter()
        subprocess.run(
            [sys.executable, code / "main.py", *flags], cwd=folder, env=environment, capture_output=True, check=True
        )
        return time.perf_counter() - began


def maps_vs_release(release: Path, log: Path = ROOT / "examples" / "drifters.csv") -> dict[str, float]:
    """Each ratio is the release's time over ours. The sides take turns, and each counts with its quickest round."""
    times, result = pd.to_datetime(pd.read_csv(log).time), {}
    for name, hours in ("three_fields", (times.max() - times.min()) / pd.Timedelta("2h")), ("hourly", 1):
        rounds = [[seconds(code.resolve(), log.resolve(), hours) for code in (release, ROOT)] for _ in range(ROUNDS)]
        old, new = map(min, zip(*rounds, strict=True))
        result |= {f"{name}_ratio": old / new, f"{name}_seconds": new, f"{name}_release_seconds": old}
    return result


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    print(json.dumps(maps_vs_release(*map(Path, sys.argv[1:])), indent=1))
