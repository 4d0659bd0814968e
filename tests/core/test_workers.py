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
    with contextlib.closing(workers.Pool(2, dict)) as found:
        yield found


def test_two_jobs_run_at_once_on_cores_of_their_own(pool, tmp_path):
    for own, other in ("ab", "ba"):
        pool.submit(
            own,
            job(
                f"import os, time; from t2f_jax.base import workers; open(r'{tmp_path / own}', 'w').close()\n"
                f"for _ in range(999): os.path.exists(r'{tmp_path / other}') or time.sleep(0.01)\n"
                f"print('stray'); result = os.path.exists(r'{tmp_path / other}') and set(workers.cores())"
            ),
        )
    assert not pool.has_room
    found = dict(pool.finished() for _ in range(2))
    assert found["a"] and found["b"] and (sys.platform != "linux" or not found["a"] & found["b"])
    pool.submit("kept", operator.methodcaller("get", "result"))
    assert pool.finished() == ("kept", found["a"])


def test_a_worker_speaks_through_its_parent(pool, capsys):
    pool.submit(
        "",
        job(
            "from t2f_jax.base import console; console.say('news'); console.warn('care')\n"
            "with console.progress('work', 2) as bar: bar.update(2)"
        ),
    )
    pool.finished()
    out, err = capsys.readouterr()
    assert out == "news\n" and err.startswith("Warning: care\n") and "work: 100%" in err


@pytest.mark.parametrize(
    ("code", "kind", "text"),
    [
        ("from t2f_jax.base.errors import UserError; raise UserError('Set it.')", UserError, "Set it."),
        (f"raise OSError({errno.ENOSPC}, 'full')", OSError, f"Errno {errno.ENOSPC}"),
        ("raise ValueError(lambda: 0)", RuntimeError, "ValueError: <function"),
        ("import os; os.kill(os.getpid(), 9)", UserError, "The process for training ended with status -9"),
    ],
)
def test_a_failure_reaches_the_parent(pool, code, kind, text):
    pool.submit("training", job(code))
    with pytest.raises(kind, match=text):
        pool.finished()


def test_closing_lets_a_job_save(pool, tmp_path):
    pool.submit(
        "",
        job(
            "import time; from t2f_jax.base import interrupts\nwith interrupts.deferred() as signals:\n"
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
        "import functools, time; from t2f_jax.base import workers; pool = workers.Pool(2, dict)\n"
        'code = \'print(__import__("os").getpid(), flush=True) or __import__("time").sleep(99)\'\n'
        "pool.submit('', functools.partial(eval, code)); time.sleep(99)"
    )
    parent = subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE)
    worker = int(parent.stderr.readline())
    parent.kill()
    try:
        parent.communicate(timeout=20)  # the workers hold this pipe for as long as they live
    except subprocess.TimeoutExpired:
        os.kill(worker, signal.SIGKILL)
        raise
