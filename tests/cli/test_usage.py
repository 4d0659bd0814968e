import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from t2f_jax.cli import usage


def test_the_version_is_the_projects(t2f):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert t2f("--version") == f"t2f-jax {project['version']}\n"


def test_help_lists_the_commands_and_no_flags(t2f):
    text = t2f("--help")
    assert re.findall(r"^  (\w+) ", text, re.MULTILINE) == list(usage.MODES)
    assert "--track_" not in text and len(text.splitlines()) < 30


@pytest.mark.parametrize("name", usage.MODES)
def test_a_command_has_its_own_help_and_is_its_mode(t2f, name):
    text = t2f(name, "--help")
    assert text == t2f(f"--mode={name}", "--help") == t2f("-h", name)
    assert ("--goal" in text, "--track_zone" in text) == (name == "route", usage.MODES[name].reads_tracks)
    command, *example = shlex.split(re.search(r"Example: t2f (.*)", text)[1])
    (given, rest), (as_mode, same_rest) = usage.parse([command, *example]), usage.parse([*example, f"--mode={name}"])
    assert (given.flag_values_dict(), rest) == (as_mode.flag_values_dict(), same_rest) and given.mode == name
    assert all(flag.startswith("--config.") for flag in rest) and not usage.unused_flags(given)


def test_mistaken_commands_and_flags_are_named(t2f):
    assert "Did you mean t2f drift?" in t2f("drfit", "--input=a.csv", status=1)
    assert "two commands" in t2f("drift", "--mode=route", status=1)
    assert "t2f estimate does not use --members" in t2f("estimate", "--members=3", status=1)


def test_help_imports_no_jax():
    code = "import sys; from t2f_jax import cli; cli.main(['--help', '--config=rb']); sys.exit('jax' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0 and "--config.flow.rayleigh" in done.stdout
