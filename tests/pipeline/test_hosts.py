"""Two processes on loopback stand for two hosts."""

import os
import signal
import socket
import subprocess
import sys

import pytest

PROGRAM = """
import sys, time
import jax
from t2f_jax.core import devices as hosts, interrupts, runtime
from t2f_jax.core.errors import UserError
try:
    with interrupts.raising():
        runtime.prepare(distributed=True)
        {}
except (UserError, interrupts.Interrupted) as error:
    print("stopped:", error)
"""


@pytest.fixture
def pair():
    started = []

    def start(code):
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            cluster = {"T2F_COORDINATOR": f"127.0.0.1:{free.getsockname()[1]}", "T2F_NUM_PROCESSES": "2"}
        for number in "01":
            settings = os.environ | cluster | {"T2F_PROCESS_ID": number}
            command = [sys.executable, "-u", "-c", PROGRAM.format(code.replace("\n", "\n        "))]
            started.append(subprocess.Popen(command, env=settings, stdout=subprocess.PIPE, text=True))
        return started

    yield start
    for process in started:
        process.kill()
        process.communicate()


def test_a_host_hears_from_a_busy_first_one_and_fails_with_it(pair):
    first, second = pair(
        "beats, told, hosts.BEAT = [], hosts._broadcast, 0.05\n"
        "hosts._broadcast = lambda status: beats.append(told(status)) or beats[-1]\n"
        "with hosts.led_by_first():\n"
        "    while jax.process_index() == 0 and len(beats) < 5: time.sleep(0.01)\n"
        "print('heard', len(beats) > 5)\n"
        "with hosts.led_by_first():\n"
        "    if jax.process_index() == 0: raise UserError('A bad file.')"
    )
    assert first.communicate(timeout=90)[0].endswith("heard True\nstopped: A bad file.\n")
    assert "heard True\nstopped: The first host has stopped" in second.communicate(timeout=90)[0]


def test_sigterm_stops_hosts_that_are_in_no_loop(pair):
    both = pair("print('joined')\nfor _ in range(200): time.sleep(0.1)")
    for process in both:
        assert "joined\n" in iter(process.stdout.readline, "")
    for process in both:
        process.send_signal(signal.SIGTERM)
    assert all("stopped: SIGTERM" in process.communicate(timeout=90)[0] for process in both)
