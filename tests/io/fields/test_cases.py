"""Small files of analytic flows, each laid out as some model or instrument writes them, against their right values.

A case's case.json says what it is, and gives ranges of the record, values at points, or the words of its refusal.
"""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from t2f_jax.core.errors import UserError

with tarfile.open(Path(__file__).parent / "written/cases.tar.gz") as archive:
    CASES = sorted(Path(name).parent.name for name in archive.getnames() if name.endswith("case.json"))


@pytest.fixture(scope="module")
def cases(unpack):
    return unpack("cases")


@pytest.mark.parametrize("name", CASES)
def test_case(cases, load, name):
    case = json.loads((cases / name / "case.json").read_text("utf-8"))
    source, options = cases / name / case["input"], case.get("options", {})
    if "must_refuse" in case:
        with pytest.raises(UserError, match="|".join(case["must_refuse"])):
            load(source, **options)
        return
    record = load(source, **options)
    measured = {"frames": len(record.time), "dt": np.diff(record.time).mean(), "missing": np.isnan(record.u).mean()}
    measured |= {"width": np.ptp(record.x), "height": np.ptp(record.y)}
    for field in record.fields:
        measured |= {
            f"{field}_min": np.nanmin(getattr(record, field)),
            f"{field}_max": np.nanmax(getattr(record, field)),
        }
    for quantity, (low, high) in case["ranges"].items():
        assert low <= measured[quantity] <= high, quantity
    for field, frame, x, y, value, within in case.get("points", []):
        at = RegularGridInterpolator((record.y, record.x), getattr(record, field)[frame].astype(float))
        assert at([y, x])[0] == pytest.approx(value, abs=within), field
