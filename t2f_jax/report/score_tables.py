"""Errors in words and tables."""

from collections.abc import Mapping
from typing import Any

Errors = Mapping[str, Mapping[str, float | None]]  # by method, then by quantity
ORACLE = "own_mean"  # no vehicle could know it, so it never counts as the best baseline


def number(value: float | None) -> str:
    return "n/a" if value is None else f"{value:.3f}" if value < 100 else f"{value:.2g}"


def error_table(errors: Errors) -> tuple[list[str], list[list[str]]]:
    quantities = list(next(iter(errors.values())))
    return ["method", *quantities], [[name, *(number(row[q]) for q in quantities)] for name, row in errors.items()]


def ratios(errors: Errors, method: str, over: str = ORACLE) -> dict[str, float | None]:
    pairs = ((name, error, errors[over][name]) for name, error in errors[method].items())
    return {name: error / base if error is not None and base else None for name, error, base in pairs}


def ratio_table(scores: Mapping[str, Any]) -> tuple[list[str], list[list[str]]]:
    """For each row of the estimator's scores: its errors and each baseline's over own_mean's, and its coverage."""
    quantities, rows = [], []
    for row, errors in scores["errors"].items():
        quantities = list(errors[ORACLE])
        for method in (name for name in errors if name != ORACLE):
            ours = method == "estimator"
            covered = ", ".join(f"{share:.0%}" for share in scores["coverage"][row].values())
            rows.append([row * ours, method, *map(number, ratios(errors, method).values()), covered * ours])
    return ["vehicles", "method", *quantities, "90% interval covers"], rows
