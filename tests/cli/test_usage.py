import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

from t2f_jax import cli


def test_the_version_is_the_projects(t2f):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert t2f("--version") == f"t2f-jax {project['version']}\n"


def test_help_starts_with_an_example_for_each_mode(t2f):
    start = t2f("--help").split("\n\n")[0]
    assert re.findall(r"t2f --mode=(\w+)", start) == list(cli.MODES)
    for example in re.findall(r"t2f (--.*)", start):
        unknown = cli._flags()(["t2f", *shlex.split(example)], known_only=True)[1:]
        assert all(flag.startswith("--config.") for flag in unknown)


def test_help_imports_no_jax():
    code = "import sys; from t2f_jax import cli; cli.main(['--help', '--config=rb']); sys.exit('jax' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0 and "--config.flow.rayleigh" in done.stdout
