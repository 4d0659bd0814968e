"""Has OpenPIV 0.27 and tecio-python 0.4 write the tests' linear flow: python text_runs.py && tar czf text.tar.gz text

The tests keep the output, which spares them these libraries' dependencies.
"""

from pathlib import Path

import numpy as np
import openpiv.tools
import tecio

Path("text").mkdir(exist_ok=True)
x, y = np.meshgrid(np.arange(0.0, 11, 2), np.arange(1, 3.1, 0.5))
with tecio.open("text/zones.dat", "w", variables=["x", "y", "u", "v"]) as writer:
    for frame, t in enumerate(np.arange(4) / 2):
        u, v = 1 + x + 10 * y + 100 * t, 2 - x + 3 * y - t
        openpiv.tools.save(f"text/openpiv_{frame}.txt", x, y, u, v, fmt="%.6e")
        writer.write_ordered_zone([x.T, y.T, u.T, v.T], solution_time=t, strand_id=1)
