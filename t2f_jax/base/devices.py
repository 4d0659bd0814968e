"""Which devices a run uses, and whether it leaves a GPU idle."""

import collections
import contextlib
import os
from pathlib import Path

import jax

from t2f_jax.base import console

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
