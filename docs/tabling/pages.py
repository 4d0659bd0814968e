"""The numbers in docs/results/, the register of tables, and their places in the pages."""

import importlib
import json
import pkgutil
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

Rows = Iterable[Sequence[str]]  # the header comes first
TABLES: dict[str, Callable[..., Rows]] = {}
ROOT = Path(__file__).parents[2]
END = "<!-- end of table -->"
PLACE = re.compile(rf"^<!-- table: (.+?) -->\n(?:\|.*\n)*({END}\n)?", re.M)
RESULTS = ROOT / "docs" / "results"
MACHINE_PATH = re.compile(r"(?<![\w.:/)])(?:~?/|[A-Za-z]:\\)(?:[\w.-]+[/\\])+")
LONGEST_SERIES = 40  # a longer list of numbers is a curve, which no table shows


class Fault(Exception):
    """Its message names the cause and the remedy."""


def stored(name: str) -> dict[str, Any]:
    """The run that was taken as `name`. Its studies are NAME.STUDY."""
    if not (path := RESULTS / f"{name}.json").is_file():
        raise Fault(f"docs/results/{name}.json is missing. Copy it in with --take {name.split('.')[0]}=SOURCE.")
    return _read(path)


def _read(path: Path) -> dict[str, Any]:
    try:
        return json.loads(path.read_text("utf-8"))
    except ValueError as error:
        raise Fault(f"{path} is not JSON ({error}). Make it again.") from None


def _is_curve(value: Any) -> bool:
    return isinstance(value, list) and len(value) > LONGEST_SERIES and all(isinstance(v, int | float) for v in value)


def _lean(value: Any) -> Any:
    """Without curves and the folders of paths, and with six significant digits."""
    if isinstance(value, dict):
        return {_lean(key): _lean(item) for key, item in value.items() if not _is_curve(item)}
    if isinstance(value, list):
        return [_lean(item) for item in value]
    if isinstance(value, str):
        return MACHINE_PATH.sub("", value)
    return float(f"{value:.6g}") if isinstance(value, float) else value


def _text(value: Any, indent: str = "") -> str:
    """JSON with a line for each row of numbers, so that a rerun gives a readable diff."""
    inner, line = indent + " ", json.dumps(value, ensure_ascii=False)
    if isinstance(value, dict) and any(isinstance(item, dict | list) for item in value.values()) and len(line) > 300:
        lines = (f"{inner}{json.dumps(key, ensure_ascii=False)}: {_text(item, inner)}" for key, item in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict | list):
        return "[\n" + ",\n".join(inner + json.dumps(item, ensure_ascii=False) for item in value) + f"\n{indent}]"
    return line


def _printed(path: Path) -> dict[str, Any]:
    lines = [line.strip() for line in path.read_text("utf-8").splitlines() if re.match(r"\|(?![-|]+$)", line)]
    if not lines:
        raise Fault(f"{path} holds no Markdown table. Give a work folder, a .json file or a benchmark's printed table.")
    return {"printed": [[cell.strip() for cell in line[1:-1].split("|")] for line in lines]}


def _contents(source: Path) -> dict[str, dict[str, Any]]:
    """By what follows the name of the stored file."""
    if source.is_file():
        return {"": _read(source) if source.suffix == ".json" else _printed(source)}
    if not (source / "metrics.json").is_file():
        raise Fault(f"{source} is neither a file nor a work folder with a metrics.json. Write --take NAME=SOURCE.")
    studies = {f".{path.stem}": _read(path) for path in sorted(source.glob("studies/*.json"))}
    return {"": _read(source / "config.json") | _read(source / "metrics.json"), **studies}


def take(name: str, source: Path) -> list[str]:
    """Copies the numbers in `source`, and returns the names of the files that it wrote."""
    if not re.fullmatch(r"\w+(\.\w+)?", name):
        raise Fault(f"{name!r} is no name for a run. Use letters, digits and _, as in --take rb=runs/rb.")
    files = {f"{name}{suffix}.json": content for suffix, content in _contents(source).items()}
    RESULTS.mkdir(exist_ok=True)
    for file, content in files.items():
        (RESULTS / file).write_text(_text(_lean(content)) + "\n", "utf-8")
    return list(files)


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
