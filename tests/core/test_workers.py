import contextlib
import errno
import functools
import operator
import os
import signal
import subprocess
import sys
import time

import pytest

from t2f_jax.core import workers
from t2f_jax.core.errors import UserError

pytestmark = pytest.mark.skipif(len(workers.cores()) < 2, reason="needs two cores")


def job(code):
    """The workers below are prepared with a dictionary, in which this runs."""
    return functools.partial(eval, f"exec({code!r}) or globals().get('result')")


@pytest.fixture
def pool():
    with contextlib.closing(workers.Pool(2, dict)) as pool:
        yield pool


def test_two_jobs_run_at_once_on_cores_of_their_own(pool, tmp_path):
    for own, other in ("ab", "ba"):
        pool.submit(
            own,
            job(
                f"import os, time; from t2f_jax.core import workers; open(r'{tmp_path / own}', 'w').close()\n"
                f"for _ in range(999): os.path.exists(r'{tmp_path / other}') or time.sleep(0.01)\n"
                f"result = os.path.exists(r'{tmp_path / other}') and set(workers.cores())"
            ),
        )
    assert not pool.has_room
    shares = dict(pool.next_result() for _ in range(2))
    assert shares["a"] and shares["b"] and (sys.platform != "linux" or not shares["a"] & shares["b"])
    pool.submit("kept", operator.methodcaller("get", "result"))
    assert pool.next_result() == ("kept", shares["a"])


def test_a_worker_speaks_through_its_parent(pool, capsys):
    pool.submit(
        "",
        job(
            "from t2f_jax.core import console; console.say('news'); console.warn('care')\n"
            "with console.progress('work', 2) as bar: bar.update(2)"
        ),
    )
    pool.next_result()
    out, err = capsys.readouterr()
    assert out == "news\n" and err.startswith("Warning: care\n") and "work: 100%" in err


@pytest.mark.parametrize(
    ("code", "kind", "text"),
    [
        ("from t2f_jax.core.errors import UserError; raise UserError('Set it.')", UserError, "Set it."),
        (f"raise OSError({errno.ENOSPC}, 'full')", OSError, f"Errno {errno.ENOSPC}"),
        ("raise ValueError(lambda: 0)", RuntimeError, "ValueError: <function"),
        ("import os; os.kill(os.getpid(), 9)", UserError, "The process for training ended abruptly"),
    ],
)
def test_a_failure_reaches_the_parent(pool, code, kind, text):
    pool.submit("training", job(code))
    with pytest.raises(kind, match=text):
        pool.next_result()


def test_closing_lets_a_job_save(pool, tmp_path):
    pool.submit(
        "",
        job(
            "import time; from t2f_jax.core import interrupts\nwith interrupts.deferred() as signals:\n"
            f" open(r'{tmp_path}/begun', 'w').close()\n while not signals: time.sleep(0.01)\n"
            f" time.sleep(0.2); open(r'{tmp_path}/saved', 'w').close()"
        ),
    )
    while not (tmp_path / "begun").exists():
        time.sleep(0.01)
    pool.close()
    assert (tmp_path / "saved").exists()


def test_a_worker_ends_with_a_parent_that_is_killed():
    script = (
        "import functools, time; from t2f_jax.core import workers; pool = workers.Pool(2, dict)\n"
        'code = \'print(__import__("os").getpid(), flush=True) or __import__("time").sleep(99)\'\n'
        "pool.submit('', functools.partial(eval, code)); time.sleep(99)"
    )
    parent = subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    worker = int(parent.stdout.readline())
    parent.kill()
    try:
        parent.communicate(timeout=20)  # the workers hold this pipe for as long as they live
    except subprocess.TimeoutExpired:
        os.kill(worker, signal.SIGKILL)
        raise


def test_a_script_without_a_main_guard_runs_once_and_keeps_its_input_and_environment(tmp_path):
    """On Windows, importing NumPy hangs while another thread reads the standard input, so no worker may read it."""
    (tmp_path / "scripts").mkdir()
    (tmp_path / "signal.py").write_text("raise SystemExit('a worker imported from the current folder')")
    (tmp_path / "scripts" / "mine.py").write_text(
        "import functools, os; from t2f_jax.core import workers\n"
        "print('begun', flush=True); before = dict(os.environ); pool = workers.Pool(2, dict)\n"
        "pool.submit('sum', functools.partial(eval, 'int(__import__(\"numpy\").ones(3).sum())'))\n"
        "print(*pool.next_result()); pool.close(); print(input(), before == dict(os.environ))"
    )
    done = subprocess.run(
        [sys.executable, "scripts/mine.py"], cwd=tmp_path, input="typed\n", capture_output=True, text=True, timeout=60
    )
    assert (done.stdout, done.stderr) == ("begun\nsum 3\ntyped True\n", "")
