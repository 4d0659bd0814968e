"""Numbers and names as the tables show them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from t2f_jax.networks.catalogue import MODELS

Errors = Mapping[str, float | None]  # by quantity
SYMBOLS = {"vorticity": "ω", "dTdx": "T_x"}
ORACLE = "own_mean"


def number(value: float | None, digits: int = 3) -> str:
    return "n/a" if value is None else f"{value:.{digits}f}"


def numbers(errors: Errors, quantities: Iterable[str]) -> list[str]:
    """A quantity that the flow lacks gets an empty cell."""
    return [number(errors[name]) if name in errors else "" for name in quantities]


def ratios(errors: Errors, over: Errors) -> Errors:
    return {name: e / base if e is not None and (base := over[name]) else None for name, e in errors.items()}


def percents(shares: Errors) -> str:
    return ", ".join(number(share and 100 * share, 0) for share in shares.values())


def symbols(quantities: Iterable[str]) -> list[str]:
    return [SYMBOLS.get(name, name) for name in quantities]


def quantities_of(methods: Mapping[str, Errors]) -> list[str]:
    return list(next(iter(methods.values())))


def best_baseline(methods: Mapping[str, Errors]) -> Errors:
    """For each quantity, the lowest error of all the baselines that a vehicle could use."""
    rivals = [errors for name, errors in methods.items() if name not in (*MODELS, ORACLE)]
    known = {name: [e[name] for e in rivals if e[name] is not None] for name in quantities_of(methods)}
    return {name: min(values, default=None) for name, values in known.items()}


def block(title: str, rows: Iterable[Sequence[str]]) -> Iterator[list[str]]:
    """Rows under one title, which only the first of them shows."""
    for index, row in enumerate(rows):
        yield ["" if index else title, *row]
