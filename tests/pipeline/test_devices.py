import types

import jax
import pytest

from t2f_jax.core import devices
from t2f_jax.core.errors import UserError

PCI = "sys/bus/pci/devices/0000:01:00.0"


@pytest.fixture
def start(t2f, tmp_path, monkeypatch):
    """What a run says before its first stage, on a machine that has these files."""

    def stop(*_):
        raise UserError("far enough")

    def call(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        return t2f("--config=rb:smoke", f"--workdir={tmp_path / 'run'}", status=1)

    monkeypatch.setattr(devices, "ROOT", tmp_path)
    monkeypatch.setattr("t2f_jax.pipeline.execute.execute", stop)
    return call


@pytest.mark.parametrize(
    ("files", "warned"),
    [
        ({}, False),
        ({"dev/nvidia0": ""}, True),
        ({"usr/lib/wsl/lib/libcuda.so.1": ""}, True),
        ({f"{PCI}/vendor": "0x10de\n", f"{PCI}/class": "0x030200\n"}, True),  # no driver
        ({f"{PCI}/vendor": "0x10de\n", f"{PCI}/class": "0x060400\n"}, False),  # a bridge
        ({f"{PCI}/vendor": "0x8086\n", f"{PCI}/class": "0x030000\n"}, False),  # another maker's
    ],
)
def test_a_run_on_the_cpu_says_so_and_warns_of_an_idle_gpu(start, monkeypatch, files, warned):
    monkeypatch.setattr(jax, "devices", lambda: [types.SimpleNamespace(platform="cpu", device_kind="cpu")])
    text = start(files)
    assert "Devices: 1 x cpu" in text and ("NVIDIA GPU, but JAX runs on the CPU" in text) == warned


def test_gpus_in_use_are_named_without_a_warning(start, monkeypatch):
    monkeypatch.setattr(jax, "devices", lambda: [types.SimpleNamespace(platform="gpu", device_kind="NVIDIA A100")] * 4)
    text = start({"dev/nvidia0": ""})
    assert "Devices: 4 x NVIDIA A100" in text and "Warning" not in text
