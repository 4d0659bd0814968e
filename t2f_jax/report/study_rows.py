"""Picking from a study's rows of errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

Row = dict[str, Any]
Rows = Sequence[Row]
MEANS = ("mean_field", "own_mean")  # the rows of an older release lack the second


def where(rows: Rows, **wanted: Any) -> list[Row]:
    return [row for row in rows if all(row.get(key) == value for key, value in wanted.items())]


def errors_in(rows: Rows, quantity: str, **wanted: Any) -> np.ndarray:
    return np.array([row["errors"][quantity] for row in where(rows, **wanted)], float)


def distinct(rows: Rows, key: str) -> list[Any]:
    return list(dict.fromkeys(row[key] for row in rows))


def case_name(row: Row) -> str:
    notes = [", periodic"] * (row["sides"] == "periodic") + [", reversed"] * (row.get("perturbation", 1) < 0)
    return f"Ra {row['rayleigh']:.0e}, Γ {row['aspect']:g}{''.join(notes)}{' *' * row['under_resolved']}".replace(
        "e+0", "e"
    )
