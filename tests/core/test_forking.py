"""A process that has imported JAX makes no copies, so these run in fresh ones."""

import subprocess
import sys

import pytest

from t2f_jax.core import forking, threads

pytestmark = pytest.mark.skipif(sys.platform != "linux" or len(threads.cores()) < 2, reason="needs Linux and 2 cores")


def printed(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_copies_share_the_work_and_the_parent_repeats_what_fails_warns_or_dies():
    script = """
import os, warnings
from t2f_jax.core import forking
parent = os.getpid()
forking.threads.cores = lambda: range(4)
def work(part):
    if (share := part.start) == 2:
        warnings.warn("heard")
    if share == 3 and os.getpid() != parent:
        os.kill(os.getpid(), 9)
    return share, os.getpid() == parent, forking.capacity()
with forking.allowed(), warnings.catch_warnings(record=True) as caught:
    assert forking.in_shares(work, 4) == [(0, True, 1), (1, False, 1), (2, True, 1), (3, True, 1)]
    print(forking.capacity() > 1, *(each.message for each in caught))
    try:
        forking.in_shares(lambda share: 1 / (1 - share.start), 2)
    except ZeroDivisionError:
        print("raised")
print(forking.capacity())
"""
    assert printed(script) == ["True", "heard", "raised", "1"]
    with forking.allowed():
        assert forking.capacity() == 1


def test_shares_keep_in_step_and_the_parent_starts_again_if_a_copy_dies():
    script = """
import os
from t2f_jax.core import forking
parent, items, forking.MOST = os.getpid(), range(1, 8), 2
def iterate(own, summed, fatal=-1):
    total = 0
    for step in range(3):
        if step == fatal and os.getpid() != parent:
            os.kill(os.getpid(), 9)
        total = summed([item + total for item in own])
    return total, len(own)
with forking.allowed():
    print(*forking.in_step(iterate, items), *forking.in_step(lambda *given: iterate(*given, 1), items))
    print(*forking.each(str, items))
"""
    assert printed(script) == ["1596", "4", "1596", "7", *"1234567"]


def test_a_copy_makes_a_function_for_all_and_is_replaced_if_it_dies():
    script = """
import os
from t2f_jax.core import forking
parent = os.getpid()
def make():
    maker = os.getpid()
    return lambda x: os.kill(maker, 9) if x < 0 and maker != parent else (2 * x, maker)
with forking.allowed(), forking.made_meanwhile(make) as function:
    doubles, makers = zip(*forking.each(function, range(200)))
    print(doubles == tuple(range(0, 400, 2)), len(set(makers) - {parent}), function(-1) == (-2, parent))
"""
    assert printed(script) == ["True", "1", "True"]


def test_a_map_and_its_forecast_check_are_the_same_from_several_processes():
    script = """
import contextlib, os, numpy as np, pandas as pd, t2f_jax
from t2f_jax.core import forking
time, start = np.meshgrid(np.arange(24.0), np.arange(1, 7))
z = (start * np.exp(1j * (start + time / (4 + start)))).ravel()
log = pd.DataFrame({"vehicle": start.ravel(), "time": time.ravel(), "x": z.real, "y": z.imag})
os.register_at_fork(after_in_parent=lambda: print("copy", flush=True))
results = []
for is_allowed in False, True:
    with forking.allowed(is_allowed):
        estimator = t2f_jax.estimate(log, drifting=True)
        results.append([estimator.field().to_array().values, estimator.check_forecasts().values])
for alone, shared in zip(*results):
    assert alone.size > 20
    np.testing.assert_allclose(shared, alone, rtol=1e-6, atol=1e-9)
"""
    assert len(printed(script)) >= 2


def test_work_in_one_share_leaves_the_users_start_method_open():
    script = """
import multiprocessing
from t2f_jax.core import forking
print(*forking.each(str, [0]), multiprocessing.get_start_method(allow_none=True))
"""
    assert printed(script) == ["0", "None"]
