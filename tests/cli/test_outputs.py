"""Users' files stay theirs, any path works, and text stays text."""

import os
import sys

import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image

from t2f_jax.io import csv_table

pytestmark = pytest.mark.usefixtures("small_grid")


def test_a_picture_replaces_only_one_of_ours(t2f, survey, tmp_path):
    survey.to_csv(tmp_path / "log.csv", index=False)
    Figure((1, 1)).savefig(tmp_path / "map.png")
    (tmp_path / "map.html").write_text("mine")
    theirs = (tmp_path / "map.png").read_bytes()
    for _ in range(2):
        assert "map-1.png" in t2f("estimate", f"--input={tmp_path}/log.csv", f"--output={tmp_path}/map.nc")
    assert (tmp_path / "map.png").read_bytes() == theirs and Image.open(tmp_path / "map-1.png").size[0] > 600
    assert (tmp_path / "map.html").read_text() == "mine" and (tmp_path / "map-1.html").exists()
    assert sorted(path.name for path in tmp_path.glob("*.png")) == ["map-1.png", "map.png"]


def test_the_default_output_replaces_only_one_of_ours(t2f, survey, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    survey.to_csv("log.csv", index=False)
    xr.Dataset({"mine": 1}).to_netcdf("field.nc")
    assert "did not write it" in t2f("estimate", "--input=log.csv", status=1)
    assert "mine" in xr.load_dataset("field.nc")
    t2f("estimate", "--input=log.csv", "--output=field.nc")
    t2f("estimate", "--input=log.csv")


def test_an_earlier_result_among_the_logs_is_replaced(t2f, survey, tmp_path):
    survey.to_csv(tmp_path / "log.csv", index=False)
    flags = "estimate", f"--input={tmp_path}/*.csv", "--interval=3h", "--forecast=1", f"--output={tmp_path}/map.csv"
    t2f(*flags)
    first = pd.read_csv(tmp_path / "map.csv")
    t2f(*flags)
    assert pd.read_csv(tmp_path / "map.csv").equals(first)


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems have no names that are not UTF-8.")
def test_a_tilde_and_a_name_that_is_not_utf8(t2f, survey, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    (tmp_path / (name := os.fsdecode(b"Tr\xf8ms [1]"))).mkdir()
    survey[:4].to_csv(tmp_path / name / "log.csv", index=False)
    t2f("estimate", f"--input=~/{name}/log.csv", f"--output=~/{name}/map.nc")
    assert "u" in xr.load_dataset((tmp_path / name / "map.nc").rename("map.nc")) and not (tmp_path / "~").exists()


def test_no_cell_of_a_csv_is_a_formula(tmp_path):
    names = ["=1+1", "@A1", "-2+3", " +x", "-7", "a=b"]
    csv_table.write(pd.DataFrame({"vehicle": names, "u": -1.5}), tmp_path / "a.csv", '=1+1, "it" said\nand more')
    table = pd.read_csv(tmp_path / "a.csv")
    assert table.vehicle.tolist() == ["'=1+1", "'@A1", "'-2+3", "' +x", "-7", "a=b"] and (table.u == -1.5).all()
    assert table.warnings[0] == '\'=1+1, "it" said and more'
