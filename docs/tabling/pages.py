"""The register of tables, and their places in the pages."""

import importlib
import pkgutil
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from tabling.store import Fault

Rows = Iterable[Sequence[str]]  # the header comes first
TABLES: dict[str, Callable[..., Rows]] = {}
ROOT = Path(__file__).parents[2]
END = "<!-- end of table -->"
PLACE = re.compile(rf"^<!-- table: (.+?) -->\n(?:\|.*\n)*({END}\n)?", re.M)


def table(function: Callable[..., Rows]) -> Callable[..., Rows]:
    """Lets a page ask for `function` by its name. It yields the header, and then each row, as cells of text."""
    if function.__name__ in TABLES:
        raise Fault(f"Two tables are named {function.__name__}. Rename one.")
    TABLES[function.__name__] = function
    return function


def markdown(call: str) -> str:
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        importlib.import_module(f"tabling.{module.name}")
    name, *arguments = call.split()
    if name not in TABLES:
        raise Fault(f"There is no table {name}. docs/tabling/ has {', '.join(sorted(TABLES))}.")
    header, *rows = TABLES[name](*arguments)
    if not rows or any(len(row) != len(header) for row in rows):
        raise Fault(f"`{call}` must give at least one row, and each with the header's {len(header)} cells.")
    first, *rest = (f"| {' | '.join(row)} |\n" for row in (header, *rows))
    return "".join([first, "|---" * len(header) + "|\n", *rest])


class Draft(NamedTuple):
    path: Path
    text: str
    changed: bool


def paths() -> list[Path]:
    return [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def draft(path: Path) -> Draft:
    """The page as it should be."""

    def filled(place: re.Match[str]) -> str:
        call, end = place.groups()
        if not end:
            raise Fault(f"In {path.name}, only the table may stand between the marker of `{call}` and {END}.")
        try:
            return f"<!-- table: {call} -->\n{markdown(call)}{END}\n"
        except KeyError as key:
            raise Fault(f"In {path.name}, `{call}` needs {key}, which its run lacks. Take a finished run.") from None

    before = path.read_text("utf-8")
    text = PLACE.sub(filled, before)
    return Draft(path, text, text != before)
