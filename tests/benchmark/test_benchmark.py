"""t2f benchmark. No test looks at how fast anything is."""

import dataclasses
import json
import math
import socket
import types

import jax
import numpy as np
import pytest

from t2f_jax.benchmark import memory, suite, timing
from t2f_jax.benchmark.train_step import LOSSES, PRECISIONS, Size, least_seconds
from t2f_jax.configs import loading
from t2f_jax.core.errors import UserError
from t2f_jax.networks.t2f import initial_params, t2f_window

PARTS = ("train_step", "solver", "swimmer", "drift")


@pytest.fixture(scope="module")
def paper():
    return Size.of(loading.load("rb:paper"))


def check(results, devices):
    assert results["devices"] == ["cpu"] * devices and results["peak_gib"] > 0.1
    variants = [results["train_step"]["variants"][precision][loss] for precision in PRECISIONS for loss in LOSSES]
    for timed in (*(results[part] for part in PARTS), *variants):
        assert timed["fastest_seconds"] <= timed["seconds"] <= timed["slowest_seconds"]
        assert timed["per_second"] > 0 and timed["compile_seconds"] >= 0
    for variant in variants:
        assert variant["per_second"] * variant["seconds"] == pytest.approx(16) and variant["share_of_ceiling"] > 0
    assert results["paper"]["hours"] is None, "the smoke network says nothing about the paper's"


@pytest.mark.slow
def test_the_command_times_every_part_and_traces_it(t2f, tmp_path):
    text = t2f("benchmark", "--config=rb:smoke", f"--output={tmp_path / 'b.json'}", f"--trace={tmp_path / 'trace'}")
    check(json.loads((tmp_path / "b.json").read_text()), 1)
    assert "train step, bfloat16, spectral" in text and "not the paper's network" in text
    assert len({path.relative_to(tmp_path).parts[1] for path in tmp_path.rglob("*.xplane.pb")}) == 9


@pytest.mark.slow
def test_two_hosts_with_two_devices_each_scale_the_wakes_step(spawn, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        cluster = {"T2F_COORDINATOR": f"127.0.0.1:{free.getsockname()[1]}", "T2F_NUM_PROCESSES": "2"}
    flags = ("benchmark", "--config=cylinder:smoke", "--distributed", f"--output={tmp_path / 'b.json'}")
    hosts = [spawn(*flags, **cluster, T2F_PROCESS_ID=number, JAX_NUM_CPU_DEVICES="2") for number in "01"]
    try:
        texts = [host.communicate(timeout=900)[0] for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    assert [host.returncode for host in hosts] == [0, 0], texts
    results = json.loads((tmp_path / "b.json").read_text())
    check(results, 4)
    assert results["processes"] == 2 and [row["devices"] for row in results["scaling"]] == [1, 2, 4]
    assert "Speed-up" in texts[0] and "Speed-up" not in texts[1]


def test_the_work_of_a_step_is_what_the_compiler_counts(paper):
    assert paper.batch == 256 and paper.parameters == pytest.approx(2.1e8, rel=0.02)
    spec = dataclasses.replace(paper.spec, network=paper.spec.network | {"portable": True})
    params = jax.eval_shape(lambda: initial_params(spec, jax.random.key(0)))
    forward = jax.jit(lambda params, readings: t2f_window(spec, params, readings))
    counted = forward.lower(params, spec.example().readings).cost_analysis()["flops"]
    assert sum(paper.gflop().values()) == pytest.approx(3 * 256 * counted / 1e9, rel=0.02)


def test_each_product_is_set_against_the_ceiling_of_its_own_precision(paper):
    gflop, ceilings = paper.gflop(), {"float32": 1.0, "default": math.inf, "bfloat16": math.inf}
    assert least_seconds(paper, "float32", ceilings) == gflop["dense"] + gflop["convolutions"]
    assert least_seconds(paper, "bfloat16", ceilings) == gflop["convolutions"]


def test_the_step_gives_up_its_batch_before_its_network(paper):
    assert paper.within(1, 16) == paper
    sharded, shorter, narrower = paper.within(8, 3), paper.within(1, 5.5), paper.within(1, 2)
    assert sharded == dataclasses.replace(paper, shard_parameters=True)
    assert shorter.batch < 256 and shorter.spec is paper.spec and shorter.gib(1) < 5.5
    assert narrower.parameters < paper.parameters / 2 and narrower.gib(1) < 2
    with pytest.raises(UserError, match="raise --memory"):
        paper.within(1, 0.01)


def test_only_the_papers_network_gets_a_projection(paper):
    variants = {"float32": {loss: {"per_second": 256 / 0.36, "share_of_ceiling": 0.5} for loss in LOSSES}}
    projected = suite.projection(dataclasses.replace(paper, batch=64), variants)
    assert projected["hours"]["float32"]["plain"] == pytest.approx(4.0)
    assert suite.projection(paper.within(1, 2), variants)["hours"] is None
    step = {"variants": variants, "batch": 64}
    text = " ".join(suite.summary({"train_step": step, "paper": projected, "scaling": [], "peak_gib": 1.0}).split())
    assert "40,000 steps, which took it 4 on a P100" in text and "float32 4 4 4" in text and "batches of 64" in text


def test_a_timer_leaves_out_the_first_call_and_takes_the_median(monkeypatch):
    seconds = iter([0.25, 1.0, 9.0, 2.0, 3.0])
    monkeypatch.setattr(timing, "once", lambda work: (next(seconds), None))
    expected = {"seconds": 2.5, "fastest_seconds": 1.0, "slowest_seconds": 9.0, "calls": 4}
    assert timing.Timer(1.0)("name", lambda: None) == expected


def test_free_memory_is_the_devices_or_the_containers(monkeypatch, tmp_path):
    (group := tmp_path / "sys/fs/cgroup").mkdir(parents=True)
    (group / "memory.stat").write_text(f"anon {2**27}\nfile {2**30}\n")
    monkeypatch.setattr("t2f_jax.core.host_memory.ROOT", tmp_path)
    (group / "memory.max").write_text("max\n")
    assert memory.free_gib() > 0.125
    (group / "memory.max").write_text(f"{2**28}\n")
    assert memory.free_gib() == 0.125
    stats = {"bytes_limit": 12 * 2**30, "bytes_in_use": 2**30, "peak_bytes_in_use": 2**31}
    monkeypatch.setattr(memory.multihost_utils, "process_allgather", np.asarray)
    monkeypatch.setattr(jax, "local_devices", lambda: [types.SimpleNamespace(memory_stats=lambda: stats)])
    assert (memory.free_gib(), memory.peak_gib()) == (11, 2)


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--config=own_data", "no solver to time"),
        ("--output=b.nc", "ends in .json"),
        ("--output=benchmark.json/b.json", "no folder that can be written to"),
        ("--config=rb:smoke", "holds something else"),
        ("--output=b.json --memory=8GB", "positive number of GiB"),
        ("--output=b.json --memory=0.01", "raise --memory"),
        ("--output=b.json --trace=benchmark.json", "Name another --trace"),
    ],
)
def test_mistakes_are_refused_before_any_timing(t2f, tmp_path, monkeypatch, flag, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "benchmark.json").write_text('{"mine": 1}')
    assert message in t2f("benchmark", *flag.split(), status=1)
    assert [path.read_text() for path in tmp_path.iterdir()] == ['{"mine": 1}']
