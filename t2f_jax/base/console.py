"""What a run tells its user. With several hosts, only the first speaks."""

import sys
from collections.abc import Sequence
from typing import TextIO

from tqdm import tqdm

from t2f_jax.base.spelling import spelled

quiet = False


def printable(text: str, stream: TextIO) -> str:
    """With an escape for each character that the stream's encoding lacks, as a Windows console's may."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def say(message: str) -> None:
    if not quiet:
        tqdm.write(printable(spelled(message), sys.stdout))
        sys.stdout.flush()


def warn(message: str) -> None:
    if not quiet:
        tqdm.write(printable(f"Warning: {spelled(message)}", sys.stderr), file=sys.stderr)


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
