import json

import pytest

QUANTITIES = {"u", "v", "T", "vorticity", "dTdx", "Q"}
STUDY_FLAGS = {
    "noise": ((), 2 * 2 * 5 * 10, {"eta", "form"}),
    "patch": (("--config.study.steps=2",), 4 * 2 * 4, {"patch", "seed"}),
    "transfer": (
        ("--config.study.cases=2", "--config.models=t2f_plus"),
        2 * 5,
        {"training", "rayleigh", "aspect", "under_resolved"},
    ),
    "generalise": ((), 8 * 3, {"seen", "rayleigh"}),
}


@pytest.mark.parametrize(
    "name", ["noise", *(pytest.param(n, marks=pytest.mark.slow) for n in ("transfer", "patch", "generalise"))]
)
def test_studies(t2f, smoke_copy, name):
    flags, count, settings = STUDY_FLAGS[name]
    t2f(
        "--config=rb:smoke",
        f"--workdir={smoke_copy}",
        "--mode=study",
        f"--study={name}",
        "--config.estimator.modes=0",
        *flags,
    )
    study = json.loads((smoke_copy / "studies" / f"{name}.json").read_text())
    assert study["format"] == 1 and len(study["rows"]) == count
    assert all(
        {"model", "test_set", *settings} <= set(row) and set(row["errors"]) == QUANTITIES for row in study["rows"]
    )
    assert f"Study: {name}" in (smoke_copy / "report.html").read_text("utf-8")
    assert not list(smoke_copy.glob("studies/*/*-*/flow.h5")) or name == "generalise", "flows are to be reused"
