import contextlib
import gc
import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import filelock
import numpy as np
import pytest

from t2f_jax import cli
from t2f_jax.core import runtime
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.io import record_writing
from t2f_jax.io.record import Record

ROOT = Path(__file__).parents[1]
# Compiling is most of the quick suite's work. This level halves it, and the tests' small programs run no slower.
LIGHT_COMPILING = "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
# For the workers, whose idle BLAS threads would otherwise spin on each other's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_configure(config):
    """The slow tests compile as a user's run does, and so does any test if XLA_FLAGS names a level."""
    flags = os.environ.get("XLA_FLAGS", "")
    if config.getoption("markexpr") == "not slow" and "optimization_level" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {LIGHT_COMPILING}".strip()
    # As `smoke` does. Runs in this process and in their own must compile alike to agree bit for bit.
    runtime.use_older_emitters()
    runtime.compile_short_loops_whole()
    gc.set_threshold(50_000)  # tracing makes many short-lived objects, among a great many that stay


@pytest.fixture(scope="session")
def common(tmp_path_factory):
    """A folder that all workers of one test run see."""
    own = tmp_path_factory.getbasetemp()
    return own.parent if "PYTEST_XDIST_WORKER" in os.environ else own


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(common):
    """Shared by the runs of these tests, and not the user's own."""
    os.environ["XDG_CACHE_HOME"] = str(common / "cache")


@pytest.fixture
def unoptimised():
    """For tests that compile large programs and run them only briefly."""
    with runtime.compiling(True):
        yield


@pytest.fixture(scope="session")
def t2f():
    """The command line, in this process. It must end with `status`."""

    def call(*arguments, status=0):
        stream = io.StringIO()
        # A smoke run turns the compiler's optimisations off, which must not reach the next test.
        with contextlib.redirect_stdout(stream), contextlib.redirect_stderr(stream), runtime.compiling(False):
            returned = cli.main([str(argument) for argument in arguments])
        assert returned == status, stream.getvalue()
        return stream.getvalue()

    return call


@pytest.fixture(scope="session")
def spawn():
    """main.py, in a process of its own."""

    def start(*arguments, **environment):
        command = [sys.executable, ROOT / "main.py", *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        return subprocess.Popen(command, cwd=ROOT, env={**os.environ, **environment}, **pipes)

    return start


@pytest.fixture(scope="session")
def smoke(spawn, common):
    """A finished rb:smoke, from the real entry point. Tests that change it use `smoke_copy`."""
    folder = common / "smoke"
    with filelock.FileLock(common / "smoke.lock"):
        if not (common / "smoke.done").exists():
            process = spawn("--config=configs/rb.py:smoke", f"--workdir={folder}")
            text, _ = process.communicate()
            assert process.returncode == 0, text
            (common / "smoke.done").touch()
    return folder


@pytest.fixture(scope="session")
def with_located(t2f, smoke, common):
    """A copy of that run which has also trained t2f_located, and is not yet scored with it."""
    folder = common / "with_located"
    with filelock.FileLock(common / "with_located.lock"):
        if not folder.exists():
            shutil.copytree(smoke, folder)
        t2f("train", "--config=rb:smoke", "--config.models=t2f_located", f"--workdir={folder}")
    return folder


@pytest.fixture
def smoke_copy(smoke, tmp_path):
    return Path(shutil.copytree(smoke, tmp_path / "run"))


@pytest.fixture(scope="session")
def snapshot():
    """Names, sizes and times of the files in a folder."""
    return lambda folder: {p: (p.stat().st_size, p.stat().st_mtime_ns) for p in folder.rglob("[!.]*") if p.is_file()}


@pytest.fixture(scope="session")
def make_record():
    """Writes fields(t, x, y) -> {name: values} on cells of `size` / `cells`, and opens the record."""

    def make(path, fields, frames=40, frame_dt=0.1, cells=(32, 16), size=(2.0, 1.0), crs=None):
        x, y = ((np.arange(n) + 0.5) * length / n for n, length in zip(cells, size, strict=True))
        time, (xs, ys) = frame_dt * np.arange(frames), np.meshgrid(x, y)
        layout = record_writing.Layout(time, y, x, list(fields(0.0, xs, ys)), crs or CoordinateSystem())
        record_writing.write(path, layout, ({name: f + 0 * xs for name, f in fields(t, xs, ys).items()} for t in time))
        return Record.open(path)

    return make


@pytest.fixture
def samples():
    if "T2F_SAMPLE_DATA" not in os.environ:
        pytest.skip("T2F_SAMPLE_DATA does not name the folder of sample files")
    return Path(os.environ["T2F_SAMPLE_DATA"])
