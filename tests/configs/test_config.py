import re
from pathlib import Path

import pytest

from t2f_jax.configs import loading as config
from t2f_jax.configs.catalogue import FLOWS
from t2f_jax.configs.checks import checked
from t2f_jax.core.errors import UserError
from t2f_jax.networks.catalogue import MODELS
from t2f_jax.pipeline.workdir import keys

PRESETS = [
    f"{flow}{preset}"
    for flow in ("rb", "cylinder")
    for preset in ("", ":smoke", ":paper_small", ":paper_cpu", ":paper")
]
ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("name", [*PRESETS, "own_data", "own_data:smoke"])
def test_files_and_packaged_configs_agree_and_every_field_is_a_flag(name):
    packaged, (flow, colon, preset) = config.load(name), name.partition(":")
    assert config.load(f"{ROOT}/configs/{flow}.py{colon}{preset}").to_dict() == packaged.to_dict()
    flags = [f"--config.{field}={value}" for field, value in config.leaves(packaged) if field != "flow.kind"]
    assert checked(config.overridden(packaged, flags)).to_dict() == checked(packaged).to_dict()


def test_every_field_is_documented():
    text = (ROOT / "docs" / "configuration.md").read_text("utf-8")
    fields = {field for name in FLOWS for field, _ in config.leaves(config.load(name))}
    documented = set(re.findall(r"`([a-z_.]+)`", text))
    assert {field for field in fields if not field.startswith("data.")} - documented == set()


@pytest.mark.parametrize("text", ["t2f,t2f_plus", "('t2f', 't2f_plus')", '["t2f","t2f_plus"]'])
def test_lists_may_be_written_in_several_ways(text):
    assert config.overridden(config.load("rb"), [f"--config.models={text}"]).models == ("t2f", "t2f_plus")


def test_the_target_follows_the_aspect_ratio():
    c = checked(config.overridden(config.load("rb"), ["--config.flow.aspect", "4"]))
    assert c.swimmer.target_x == 3.75 and config.changed(c, {"flow.aspect": 1.0}).swimmer.target_x == 0.75


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--config.flow.raleigh=1e7", "Did you mean flow.rayleigh"),
        ("--config.flow.rayleigh=-1", "flow.rayleigh cannot be"),
        ("--config.flow.rayleigh=nan", "flow.rayleigh cannot be"),
        ("--config.flow.ny=big", "flow.ny"),
        ("--config.flow.ny=3", "at least 16"),
        ("--config.flow.sides=open", "walls, periodic"),
        ("--config.flow.frames=50", "at least"),
        ("--config.flow.start=settled", "stored only for"),
        ("--config.estimator.fleets=", "estimator.fleets"),
        ("--config.models=unet", "t2f, t2f_pinn, t2f_located, t2f_plus"),
        ("--config.train.steps=0", "train.steps"),
        ("--config.network.heads=3", "network.heads"),
        ("--config.samples.window=64", "samples.window"),
        ("--config.swimmer.target_x=7", "swimmer.target_x"),
        ("--config.train.init_from=nowhere", "train.init_from"),
        ("--config.train.extra_flows=nowhere", "train.extra_flows"),
        ("--config=rb:tiny", "smoke, paper_small, paper_cpu, paper"),
        ("--config=missing.py", "missing.py"),
        ("--mode=fly", "mode"),
        ("--mode=study", "--study"),
        ("--input=flow.nc", "own_data"),
        ("--colour=red", "--colour"),
    ],
)
def test_mistakes_are_refused_before_any_work(t2f, tmp_path, flag, message):
    assert message in t2f("--config=rb:smoke", f"--workdir={tmp_path / 'run'}", flag, status=1)
    assert not list(tmp_path.iterdir())


READINGS = ("validation_readings", "test_readings")


@pytest.mark.parametrize(
    ("field", "value", "redone"),
    [
        ("train.checkpoint_every", 7, set()),
        ("physics.heat", 0.5, {"t2f_pinn", "t2f_located"}),
        ("located.blocks", 3, {"t2f_located"}),
        ("plus.width", 8, {"t2f_plus"}),
        ("samples.patch", 4, {"t2f", "t2f_pinn", "t2f_located", *READINGS}),
        ("train.steps", 9, set(MODELS)),
        ("samples.tracks", 9, {"tracks", *READINGS, *MODELS}),
        ("swimmer.speed", 0.4, {"agent", "tracks", "estimator", "trial", *READINGS, *MODELS}),
        ("flow.prandtl", 1.0, {"flow", "agent", "tracks", "estimator", "trial", *READINGS, *MODELS}),
        ("estimator.modes", 100, {"estimator"}),
        ("estimator.checks", 10, {"trial"}),
    ],
)
def test_a_change_reaches_only_the_stages_that_depend_on_it(field, value, redone):
    configs = config.load("rb"), config.changed(config.load("rb"), {field: value})
    before, after = (keys.stages(c, keys.flow_key(c)) for c in configs)
    late = {"estimates", "report"} | ({"evaluation"} if redone & set(MODELS) else set())
    late |= {"steering"} if redone & {"estimator", "trial"} else set()
    assert {name for name in before if before[name].key != after[name].key} == (redone and redone | late)


def edited(tmp_path, old, new):
    text = (ROOT / "configs" / "rb.py").read_text("utf-8")
    assert old in text
    (tmp_path / "mine [2].py").write_text(text.replace(old, new), "utf-8")
    return str(tmp_path / "mine [2].py")


def test_an_edited_copy_of_the_config_file_sets_its_values_and_takes_presets(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    edited(tmp_path, "aspect = 2.0", "aspect = 4")
    for preset in "", ":smoke":
        mine, flagged = (
            config.load(f"~/mine [2].py{preset}"),
            config.assigned(config.load(f"rb{preset}"), {"flow.aspect": 4}),
        )
        assert mine.swimmer.target_x == 3.75 and keys.flow_key(mine) == keys.flow_key(flagged)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("c.flow.rayleigh =", "c.flow.raleigh =", "Did you mean flow.rayleigh"),
        ("c.flow.aspect =", "#", "set flow.aspect"),
    ],
)
def test_a_misspelt_or_deleted_line_is_named(tmp_path, old, new, message):
    with pytest.raises(UserError, match=message):
        config.load(edited(tmp_path, old, new))


@pytest.mark.parametrize("name", ["rb", "cylinder"])
def test_a_copy_of_an_older_releases_config_file_still_works(tmp_path, name):
    (tmp_path / "old.py").write_text(
        f"from t2f_jax.configs import {name}\n"
        f"def get_config(preset=None):\n    c = {name}.get_config(preset)\n    c.seed = 5\n    return c"
    )
    for preset in "", ":smoke":
        expected = config.changed(config.load(name + preset), {"seed": 5})
        assert config.load(f"{tmp_path / 'old.py'}{preset}").to_dict() == expected.to_dict()
