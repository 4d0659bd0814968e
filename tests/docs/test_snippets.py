"""Runs every command and Python snippet of the README and the docs at smoke size.

They are found by parsing the pages, which keep to these conventions:

- Each code block is fenced and names its language. `sh` and `python` are run; `text`, `csv` and `json` are only shown,
  so a synopsis with placeholders goes in `text`. A whole command in backticks within a sentence is run too.
- All pages run in one folder, the README first and each from top to bottom. A repeated snippet runs once. The folder
  starts with examples/, a finished runs/rb, and the stand-ins for a reader's own files in conftest.py.
- A Python snippet imports what it uses. It sees the names of the earlier ones on its page.
- Every config becomes its smoke preset, and flags that set a size (`SIZES`) are dropped.

Every snippet is first checked as it is written: its flags, config and calls. The quick suite then runs all but
`HEAVY` and those that need their work folders; `pytest -m slow tests/docs` runs these too. `CANNOT_RUN` lists the rest.
"""

import ast
import contextlib
import inspect
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import t2f_jax
from t2f_jax.cli import usage
from t2f_jax.configs import loading
from t2f_jax.core import runtime
from t2f_jax.pipeline import settling
from t2f_jax.pipeline.workdir.folder import Folder

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SHOWN = ("text", "csv", "json")
# By pattern, with the reason. What can be checked without running them is.
CANNOT_RUN = {
    r"^(pip|apt-get) install|^python -m venv|^\. \.venv/": "it installs, as .ci/run does in a new environment",
    r"^pytest|^\.ci/run": "it runs these tests",
    r"--distributed": "it needs several hosts; test_two_processes_train_as_one runs two processes",
    r"^t2f export|onnxruntime": "it needs the extra onnx, with which tests/networks/test_export.py runs it",
    r"benchmarks/shred\.py": "it needs PyTorch and pyshred",
}
HEAVY = (
    r"--config=\S*(cylinder|rb\S*:paper)",
    r"--config=.* --config\.",
    r"(^t2f |--mode=)(study|adapt|benchmark)|t2f_jax\.(train|adapt)\(",
    r"^python (benchmarks/|-m )",
)
SIZES = re.compile(r"--(config\.(train\.steps|flow\.(ny|frames|spinup)|study\.\w+)|members)=")
# What makes a script brief. With an empty --only, benchmarks/run.py times no peer.
SCRIPT_ARGUMENTS = {
    "benchmarks/estimate_scaling.py": ["300"],
    "benchmarks/estimator.py": ["--updates=3"],
    "benchmarks/run.py": ["--only"],
    "benchmarks/steering.py": ["--config=rb:smoke", "--seeds", "1"],
    "benchmarks/track_reading.py": ["1000"],
    "docs/tables.py": ["--check"],
    "t2f_jax.validation": ["--only", "rolls_5e3"],
}
CODE = re.compile(
    r"^ *```(?P<language>\w*)\n(?P<block>(?s:.*?))^ *```$"
    r"|(?<=\n\n)(?P<indented> {4}\S.*)"
    r"|`(?P<inline>(?:t2f [^`]*--(?:config|input)=|python |pip |pytest\b|\.ci/run)[^`]*)`|`[^`]+`",
    re.M,
)


class Snippet(NamedTuple):
    page: str
    line: int
    language: str
    text: str

    def __str__(self):
        return f"{self.page}:{self.line}"

    def matches(self, patterns):
        return any(re.search(pattern, self.text) for pattern in patterns)

    def flags(self):
        """Those given to the command line, if this calls it."""
        call = self.language == "sh" and re.fullmatch(r"(?:srun .*? )?(?:t2f|python main\.py) (.*)", self.text)
        return shlex.split(call[1]) if call else None


def parse(page, text):
    for found in CODE.finditer(text):
        line, language = text.count("\n", 0, found.start()) + 1, found["language"]
        if found["inline"] or language == "sh":
            commands = found["block"].replace("\\\n", " ") if language else found["inline"].replace("\n", " ")
            for command in re.split(r"&&|\n", re.sub(r"(^|\s)#.*", "", commands)):
                if command.strip():
                    yield Snippet(page, line, "sh", " ".join(command.split()))
        elif found["indented"] or language not in (None, *SHOWN):
            yield Snippet(page, line, language or "", found["indented"] or found["block"])


SNIPPETS = [snippet for page in PAGES for snippet in parse(page.name, page.read_text("utf-8"))]


def script(words):
    """The name, file and arguments of `python FILE ...` or `python -m MODULE ...`."""
    if words[1] != "-m":
        return words[1], ROOT / words[1], words[2:]
    path = ROOT / words[2].replace(".", "/")
    return words[2], path / "__main__.py" if path.is_dir() else path.with_suffix(".py"), words[3:]


def check_python(snippet):
    for node in ast.walk(ast.parse(snippet.text)):
        if isinstance(node, ast.Call) and re.fullmatch(r"t2f_jax\.\w+", ast.unparse(node.func)):
            assert node.func.attr in t2f_jax.__all__, f"{snippet}: t2f_jax.{node.func.attr} is not public"
            signature = inspect.signature(getattr(t2f_jax, node.func.attr))
            signature.bind(*node.args, **{keyword.arg: None for keyword in node.keywords})


def check_flags(flags, t2f, monkeypatch):
    """A run passes all its checks, at its true size, before it locks its folder."""

    class Passed(Exception):
        pass

    def stop(folder):
        raise Passed

    given, rest = usage.parse(flags)
    if given.help or given.version or usage.MODES[given.mode].command == "stages:run":
        monkeypatch.setattr(Folder, "locked", stop)
        monkeypatch.setattr(runtime, "prepare", lambda *settings: None)
        monkeypatch.chdir(ROOT)
        with contextlib.suppress(Passed):
            t2f(*flags)
    else:
        assert all(flag.startswith("--config.") for flag in rest), f"unknown flags: {rest}"


@pytest.mark.parametrize("snippet", SNIPPETS, ids=str)
def test_a_snippet_is_valid_as_written(snippet, t2f, monkeypatch):
    assert snippet.language in ("sh", "python"), f"{snippet}: fence this block as sh, python or one of {SHOWN}"
    if snippet.language == "python":
        return check_python(snippet)
    words = shlex.split(snippet.text)
    if snippet.flags() is not None:
        check_flags(snippet.flags(), t2f, monkeypatch)
    elif words[0] == "python" and words[1:3] != ["-m", "venv"]:
        _, path, arguments = script(words)
        source = "".join(
            p.read_text("utf-8") for p in (path.parent.glob("*.py") if "__main__" in path.name else [path])
        )
        for flag in re.findall(r"(?:^| )(--[\w-]+)(?=[= ]|$)", " ".join(arguments)):
            assert f'"{flag}"' in source, f"{snippet}: {path.name} has no {flag}"
    else:
        assert snippet.matches(CANNOT_RUN), f"{snippet}: cannot run `{words[0]}`. List it in CANNOT_RUN with the reason"
        extras = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]
        for named in re.findall(r"\.\[(.*?)\]", snippet.text):
            assert set(named.split(",")) <= set(extras), f"{snippet}: pyproject.toml has no extra {named}"


@pytest.fixture
def smoke_size(monkeypatch):
    load, overridden, small = loading.load, loading.overridden, {"study.cases": (2,), "study.steps": 2}
    monkeypatch.setattr(loading, "load", lambda name: loading.changed(load(f"{name.split(':')[0]}:smoke"), small))
    monkeypatch.setattr(
        loading, "overridden", lambda c, arguments: overridden(c, [f for f in arguments if not SIZES.match(f)])
    )
    monkeypatch.setattr("t2f_jax.assimilation.gp.assimilator.CELLS", 10)
    monkeypatch.setattr("t2f_jax.cli.estimate.FIELDS", 3)
    monkeypatch.setattr("t2f_jax.studies.patch.SIZES", (1, 2))
    monkeypatch.setattr(settling, "LEGS", ((16, 2.0), (16, 1.0), (32, 1.0)))


def run_flags(flags, t2f):
    given, _ = usage.parse(flags)
    flow, _, preset = Path(given.config).name.replace(".py", "").partition(":")
    if preset and not given.workdir and Path("runs", flow).exists():  # at this size the presets share their stages
        with contextlib.suppress(FileExistsError):
            shutil.copytree(Path("runs", flow), Path("runs", f"{flow}_{preset}"))
    t2f(*(flag for flag in flags if not SIZES.match(flag)), *["--members=4"] * (given.mode == "drift"))
    if given["output"].present:
        assert Path(given.output).exists()


def run(snippet, names, t2f):
    if snippet.language == "python":
        return exec(compile(snippet.text, str(snippet), "exec"), names)
    if snippet.flags() is not None:
        return run_flags(snippet.flags(), t2f)
    name, path, arguments = script(shlex.split(snippet.text))
    if name == settling.__name__:
        Path(arguments[0]).parent.mkdir(parents=True)
        return settling.main(Path(arguments[0]))
    command = [sys.executable, path, *arguments, *SCRIPT_ARGUMENTS.get(name, ())]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PYTHONPATH": str(ROOT)})
    assert done.returncode == 0, done.stderr


def check_the_walk_through():
    """What docs/own-data.md promises of its files."""
    with xr.open_dataset("field.nc") as field, xr.open_dataset("currents.nc") as source:
        assert field.time.dtype.kind == "M" and field.x.attrs["units"] == "degrees_east"
        assert source.time[0] < field.time[0] and field.time[-1] <= source.time[-1]
        for ours, theirs in ((field.x, source.lon), (field.y, source.lat)):
            assert np.abs(ours.values[..., None] - theirs.values).min(-1).max() < 1e-6
    assert list(pd.read_csv("runs/bay/track.csv")) == ["time", "lon", "lat", "u", "v"]


def check_the_tables_of_the_studies(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs")
    from tabling import pages

    monkeypatch.setattr(pages, "RESULTS", Path("results"))
    for path in Path("runs").glob("*/studies/*.json"):
        pages.take(name := path.parts[1], path.parents[1])
        for table in ("drift_scores", "mission_scores") if path.stem == "navigate" else (f"{path.stem}_study",):
            assert re.search(r"\| \d", pages.markdown(f"{table} {name}")), table


@pytest.mark.filterwarnings("ignore::t2f_jax.TrackWarning")
@pytest.mark.parametrize("heavy", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["light", "all"])
def test_the_snippets_run(project, smoke_size, t2f, monkeypatch, heavy):
    faults, done, unmade = [], set(), set()
    for page in PAGES:
        names = {}
        for snippet in (s for s in SNIPPETS if s.page == page.name and not s.matches(CANNOT_RUN)):
            folders = set(re.findall(r"runs/\w+", snippet.text))
            if not heavy and (snippet.matches(HEAVY) or folders & unmade):
                unmade |= {folder for folder in folders if not Path(folder).exists()}
            elif snippet.language == "python" or snippet.text not in done:
                done.add(snippet.text)
                print(snippet, snippet.text.splitlines()[-1], flush=True)
                try:
                    run(snippet, names, t2f)
                except Exception as error:
                    faults.append(f"{snippet}: {snippet.text}\n{type(error).__name__}: {str(error)[-1500:]}")
        if page.name == "own-data.md" and not faults:
            check_the_walk_through()
    advice = "If a snippet names a file of the reader's, add a stand-in for it to tests/docs/conftest.py."
    assert not faults, "\n\n".join([*faults, advice])
    if heavy:
        check_the_tables_of_the_studies(monkeypatch)


def test_no_kind_of_snippet_escapes_the_parser():
    page = (
        "Run `t2f --config=a\n--mode=b`, not `t2f` or `--x`.\n\n    indented\n\n```\nbare\n```\n```bash\nls\n```\n"
        "```sh\n# note\na \\\n  b && c  # why\n```\n```text\n`pip install no`\n```\n- item\n  ```python\n  1\n  ```\n"
    )
    assert [(s.language, s.text.strip()) for s in parse("a.md", page)] == [
        ("sh", "t2f --config=a --mode=b"),
        ("", "indented"),
        ("", "bare"),
        ("bash", "ls"),
        ("sh", "a b"),
        ("sh", "c"),
        ("python", "1"),
    ]


def test_the_example_log_is_what_its_script_makes_and_what_the_readme_shows():
    made, path = runpy.run_path(str(ROOT / "examples" / "bay.py"))["drifters"](), ROOT / "examples" / "drifters.csv"
    np.testing.assert_allclose(pd.read_csv(path)[["lon", "lat"]], made[["lon", "lat"]], atol=2e-5, rtol=0)
    for shown in re.findall(r"```csv\n(.*?)```", PAGES[0].read_text("utf-8"), re.S):
        assert path.read_text().startswith(shown)
