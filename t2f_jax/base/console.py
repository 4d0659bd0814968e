"""What a run tells its user. With several hosts, only the first speaks."""

import sys
from collections.abc import Sequence

from tqdm import tqdm

from t2f_jax.base.spelling import spelled

quiet = False


def say(message: str) -> None:
    if not quiet:
        tqdm.write(spelled(message))
        sys.stdout.flush()


def warn(message: str) -> None:
    if not quiet:
        tqdm.write(f"Warning: {spelled(message)}", file=sys.stderr)


def progress(label: str, total: float, initial: float = 0, unit: str = "step") -> tqdm:
    """A bar with the time remaining. In a log file it is redrawn only twice a minute."""
    layout = "{desc}: {percentage:3.0f}%|{bar:20}| {n:.0f}/{total:.0f} {unit}s [{elapsed}, {remaining} left{postfix}]"
    interval = 0.2 if sys.stderr.isatty() else 30.0
    return tqdm(
        desc=label,
        total=total,
        initial=initial,
        unit=unit,
        bar_format=layout,
        mininterval=interval,
        maxinterval=60,
        disable=quiet,
    )


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(len(row[k]) for row in (header, *rows)) for k in range(len(header))]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows))
