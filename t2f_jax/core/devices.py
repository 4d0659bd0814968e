"""The devices and hosts of a run."""

import collections
import contextlib
import os
import threading
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils

from t2f_jax.core import console
from t2f_jax.core.errors import UserError

ROOT = Path("/")
DRIVER_FILES = ("dev/nvidia[0-9]*", "proc/driver/nvidia/gpus/*", "usr/lib/wsl/lib/libcuda.so*")
NVIDIA, DISPLAY_CONTROLLER = "0x10de", "0x03"  # as PCI numbers its vendors and classes


def has_nvidia_gpu() -> bool:
    """From the files of Linux. The PCI bus also shows a card that has no driver."""
    with contextlib.suppress(OSError):
        return any(any(ROOT.glob(pattern)) for pattern in DRIVER_FILES) or any(
            (card / "vendor").read_text().strip() == NVIDIA
            and (card / "class").read_text().startswith(DISPLAY_CONTROLLER)
            for card in ROOT.glob("sys/bus/pci/devices/*")
        )
    return False


def announce() -> None:
    devices, hosts = jax.devices(), jax.process_count()
    kinds = collections.Counter(device.device_kind for device in devices)
    listed = ", ".join(f"{count} x {kind}" for kind, count in kinds.items())
    console.say(f"Devices: {listed}" + (f", in {hosts} processes" if hosts > 1 else ""))
    if devices[0].platform == "cpu" and has_nvidia_gpu():
        remedy = (
            "unset JAX_PLATFORMS"
            if os.environ.get("JAX_PLATFORMS") == "cpu"
            else 'run pip install ".[cuda12]" in the clone, and check the driver and CUDA_VISIBLE_DEVICES'
        )
        console.warn(f"This machine has an NVIDIA GPU, but JAX runs on the CPU. To use the GPU, {remedy}.")


WORKING, DONE, FAILED = range(3)
BEAT = 1.0  # seconds


def barrier() -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices("t2f")


def _broadcast(status: int) -> int:
    return int(multihost_utils.broadcast_one_to_all(np.int32(status)))


@contextlib.contextmanager
def led_by_first() -> Iterator[None]:
    """The other hosts stay at the end of the block until the first has left it, and fail if it has failed.

    One long barrier would time out, so the first host says again and again that it is still at work.
    """
    if jax.process_count() == 1:
        yield
        return
    barrier()
    if jax.process_index() > 0:
        yield
        while (status := _broadcast(WORKING)) == WORKING:
            pass
        if status == FAILED:
            raise UserError("The first host has stopped. Its log gives the cause.")
        return
    over, status = threading.Event(), FAILED

    def beat() -> None:
        while not over.wait(BEAT):
            _broadcast(WORKING)

    pulse = threading.Thread(target=beat, daemon=True)
    pulse.start()
    try:
        yield
        status = DONE
    finally:
        over.set()
        pulse.join()
        _broadcast(status)
