"""What a run tells its user. With several hosts, only the first speaks."""

import sys
import threading
from collections.abc import Callable, Sequence
from typing import TextIO

from tqdm import tqdm

from t2f_jax.core.messages import spelled

# tqdm's own lock spans processes, and a worker that ends at once would leave it behind, with a warning.
tqdm.set_lock(threading.RLock())
quiet = False
# In a worker, what takes (say, warn or bar; the text) to its parent.
relay: Callable[[str, str], None] | None = None


def printable(text: str, stream: TextIO) -> str:
    """With an escape for each character that the stream's encoding lacks, as a Windows console's may."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def say(message: str) -> None:
    if relay:
        relay("say", message)
    elif not quiet:
        tqdm.write(printable(spelled(message), sys.stdout))
        sys.stdout.flush()


def warn(message: str) -> None:
    if relay:
        relay("warn", message)
    elif not quiet:
        tqdm.write(printable(f"Warning: {spelled(message)}", sys.stderr), file=sys.stderr)


class _RelayFile:
    """The file of a worker's bar. tqdm ends a bar with a line break."""

    encoding = getattr(sys.stderr, "encoding", None)

    def write(self, text: str) -> None:
        if relay and (text.strip() or text == "\n"):
            relay("bar", text.strip())


class Bars:
    """The workers' bars, each on a line of its own."""

    def __init__(self) -> None:
        self._lines: dict[int, tqdm] = {}

    def show(self, worker: int, text: str) -> None:
        """An empty text ends the worker's bar."""
        if text and sys.stderr.isatty():
            if worker not in self._lines:
                self._lines[worker] = tqdm(bar_format="{desc}", leave=False)
            self._lines[worker].set_description_str(text)
            return
        if worker in self._lines:
            text = self._lines[worker].desc
            self._lines.pop(worker).close()
        if text:
            tqdm.write(printable(text, sys.stderr), sys.stderr)

    def close(self) -> None:
        for worker in list(self._lines):
            self.show(worker, "")


def progress(label: str, total: float, initial: float = 0, unit: str = "step", after: float = 0) -> tqdm:
    """A bar with the time remaining, shown `after` some seconds. In a log file it is redrawn only twice a minute."""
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
        delay=after,
        disable=quiet,
        file=_RelayFile() if relay else None,
        ncols=200 if relay else None,
    )


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(len(row[k]) for row in (header, *rows)) for k in range(len(header))]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows))
