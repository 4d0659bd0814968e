"""Errors in words and tables."""

from collections.abc import Mapping, Sequence

Errors = Mapping[str, Mapping[str, float | None]]  # by method, then by quantity


def number(value: float | None) -> str:
    return "n/a" if value is None else f"{value:.3f}" if value < 100 else f"{value:.2g}"


def error_table(errors: Errors) -> tuple[list[str], list[list[str]]]:
    quantities = list(next(iter(errors.values())))
    return ["method", *quantities], [[name, *(number(row[q]) for q in quantities)] for name, row in errors.items()]


def shortfalls(errors: Mapping[str, Errors], models: Sequence[str]) -> list[str]:
    """A sentence for each model and test set on which some baseline does at least as well."""
    sentences = []
    for test_set, table in errors.items():
        baselines = [name for name in table if name not in models]
        for model in models:
            lost = []
            for quantity, error in table[model].items():
                rivals = {name: value for name in baselines if (value := table[name][quantity]) is not None}
                if rivals and (error is None or error >= min(rivals.values())):
                    lost.append(f"{quantity} ({min(rivals, key=rivals.__getitem__)})")
            if lost:
                sentences.append(f"On {test_set}, {model} is no better than a baseline in {', '.join(lost)}.")
    return sentences
