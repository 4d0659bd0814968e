"""GPX, NMEA and workbooks, written here as their specifications lay them out; and the limits of text."""

import functools
import zipfile

import numpy as np
import pandas as pd
import pytest

import t2f_jax
from t2f_jax import UserError


def gpx(*tracks):
    def point(row):
        heat = f"<extensions><g:TrackPointExtension><g:wtemp>{row.T}</g:wtemp></g:TrackPointExtension></extensions>"
        time = (row.time + pd.Timedelta(hours=2)).isoformat()
        return f'<trkpt lat="{row.lat}" lon="{row.lon}"><time>{time}+02:00</time>{heat}</trkpt>'

    body = "".join(
        f"<trk><name>{name}</name><trkseg>{''.join(map(point, own[:9].itertuples()))}</trkseg>"
        f"<trkseg>{''.join(map(point, own[9:].itertuples()))}</trkseg></trk>"
        for name, own in tracks
    )
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<gpx version="1.1" creator="test" xmlns:g="urn:garmin" '
        f'xmlns="http://www.topografix.com/GPX/1/1"><wpt lat="1" lon="2"><name>Quay</name></wpt>{body}</gpx>'
    )


def test_gpx(boat, load, same):
    boat = boat.drop(columns=["u", "v"])
    other = boat.assign(lat=boat.lat + 1)
    same(load(gpx(("a", boat)), "a.gpx"), boat)
    same(
        load(gpx(("a", boat), ("b", other)), "a.gpx"), pd.concat([boat.assign(vehicle="a"), other.assign(vehicle="b")])
    )
    for text, cause in ((gpx(), "no track points"), (gpx(("a", boat))[:-99], "truncated")):
        with pytest.raises(UserError, match=cause):
            load(text, "a.gpx")


def sentence(body):
    return f"${body}*{functools.reduce(lambda a, b: a ^ b, body.encode()):02X}\r\n"


def nmea(row, date=True):
    clock = f"{row.time:%H%M%S}.00"
    place = f"{int(-row.lat):02}{-row.lat % 1 * 60:07.4f},S,{int(-row.lon):03}{-row.lon % 1 * 60:07.4f},W"
    knots, towards = np.hypot(row.u, row.v) * 3600 / 1852, np.degrees(np.arctan2(row.u, row.v)) % 360
    bodies = [
        f"GNGGA,{clock},{place},1,09,0.9,0.6,M,31.2,M,,",
        "GPGSV,1,1,01,03,03,111,00",
        "PGRME,15.0,M,45.0,M,25.0,M",
    ]
    bodies += [f"GNRMC,{clock},A,{place},3.1,240.0,{row.time:%d%m%y},,,A"] * date
    bodies += [f"YXMTW,{row.T},C", f"IIVDR,{towards:.4f},T,,M,{knots:.6f},N"]
    return "".join(map(sentence, bodies))


def test_nmea(boat, load, same):
    fixes = [nmea(row, date=row.Index in (2, 9)) for row in boat.itertuples()]
    same(load("".join(fixes), "a.log"), boat)
    fixes[30] = fixes[30].replace(",S,", ",N,")
    start = "4.1,M,,*7\r\n" + sentence("GPRMC,210000.00,V,0000.0000,N,00000.0000,E,,,060180,,,N")
    found = load(start + "".join(fixes).replace("$", "12:00:01 $") + "$GNGGA,051500.00,34", "a.log")
    same(found, boat.drop(30))
    assert "2 sentence(s) are damaged" in " ".join(found.attrs["notes"])
    undated = load("".join(nmea(row, date=False) for row in boat.itertuples()), "a.log")
    np.testing.assert_array_equal(undated.time, 75900 + 600 * np.arange(48))
    with pytest.raises(UserError, match="no valid fix"):
        load(start * 3, "a.log")


def workbook(path, extent="A1:F50", **sheets):
    """The least of ECMA-376. Dates are days from 1899-12-30, in the built-in number format 22."""

    def cell(value):
        if isinstance(value, pd.Timestamp):
            return f'<c s="1"><v>{(value - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)}</v></c>'
        return f'<c t="inlineStr"><is><t>{value}</t></is></c>' if isinstance(value, str) else f"<c><v>{value}</v></c>"

    office, numbers = "http://schemas.openxmlformats.org/officeDocument/2006/relationships", range(len(sheets))
    listed = "".join(f'<sheet name="{name}" sheetId="{k + 1}" r:id="r{k}"/>' for k, name in enumerate(sheets))
    links = "".join(
        f'<Relationship Id="r{k}" Type="{office}/worksheet" Target="worksheets/s{k}.xml"/>' for k in numbers
    )
    with zipfile.ZipFile(path, "w") as archive:
        book = f'<Relationship Id="b" Type="{office}/officeDocument" Target="xl/workbook.xml"/>'
        archive.writestr("_rels/.rels", f"<Relationships>{book}</Relationships>")
        archive.writestr("xl/workbook.xml", f'<workbook xmlns:r="{office}"><sheets>{listed}</sheets></workbook>')
        archive.writestr("xl/_rels/workbook.xml.rels", f"<Relationships>{links}</Relationships>")
        styles = '<cellXfs><xf numFmtId="0"/><xf numFmtId="22"/></cellXfs>'
        archive.writestr("xl/styles.xml", f"<styleSheet>{styles}</styleSheet>")
        for k, table in enumerate(sheets.values()):
            rows = [["Bay transect"], [], table.columns, *table.itertuples(index=False)]
            data = "".join(f'<row r="{r}">{"".join(map(cell, row))}</row>' for r, row in enumerate(rows, 1))
            sheet = f'<worksheet><dimension ref="{extent}"/><sheetData>{data}</sheetData></worksheet>'
            archive.writestr(f"xl/worksheets/s{k}.xml", sheet)
    return path


def test_workbooks(boat, same, tmp_path):
    path, other = tmp_path / "a.xlsx", boat.assign(lat=boat.lat + 1)
    same(t2f_jax.read_tracks(workbook(path, About=pd.DataFrame({"Crew": ["two"]}), Data=boat)), boat)
    both = pd.concat([boat.assign(vehicle="a"), other.assign(vehicle="b")])
    same(t2f_jax.read_tracks(workbook(path, a=boat, b=other)), both)
    with pytest.raises(UserError, match="several sheets: a, b"):
        t2f_jax.read_tracks(workbook(path, a=boat, b=other.drop(columns="T")))
    same(t2f_jax.read_tracks(path, sheet="a"), boat)
    with pytest.raises(UserError, match="the limit is"):
        t2f_jax.read_tracks(workbook(path, "A1:XFD1048576", a=boat))


def test_a_workbook_whose_archive_gives_a_member_two_dates(boat, same, tmp_path):
    path = workbook(tmp_path / "a.xlsx", a=boat)
    raw = bytearray(path.read_bytes())
    raw[12] ^= 1  # the date in the first member's own header
    path.write_bytes(raw)
    same(t2f_jax.read_tracks(path), boat)


@pytest.mark.parametrize("odd", ["", "# a remark, 1, 2, 3\n", "time,x,y,u\n", ",,,\n", "Restart,of,the,logger\n", "\n"])
def test_a_long_table(load, odd):
    rows = [f"{k},{k / 8}, {-k},{'' if k == 200 else k}\n" for k in range(300)]
    found = load("time,x,y,u\n" + "".join(rows[:150]) + odd + "".join(rows[150:]))
    k = np.arange(300)
    np.testing.assert_array_equal(found.drop(columns="vehicle").T, [k, k / 8, -k, np.where(k == 200, np.nan, k)])
    with pytest.raises(UserError, match="line 252: '25O'"):
        load("time,x,y,u\n" + "".join(rows).replace(",250\n", ",25O\n"))


ROWS = "".join(f"{k},1,2,3,4\n" for k in range(9))
HUGE = {
    "a heading": ("time,x,y,u,v" + "_(" * 2_000_000 + "\n" + ROWS, "line 1 is too long"),
    "a row": ("time,x,y,u,v\n" + ROWS + "1," * 2_000_000 + "\n", "line 11 is too long"),
    "many columns": ("time,x,y,u,v" + ",a" * 50_000 + "\n" + ROWS, "columns; the limit is"),
    "many long lines": (("# " + "a b_(" * 3000 + "\n") * 300 + "time,x,y,u,v\n" + ROWS, "too much text"),
    "many short lines": ("# a remark\n" * 400_000 + "time,x,y,u,v\n" + ROWS, "too much text"),
    "an open quote": ("time,x,y,u,remark\n" + ROWS.replace("4\n", '"a\n', 1), "line 2 opens a quote"),
}


@pytest.mark.parametrize("kind", HUGE)
def test_limits_of_text(load, kind):
    with pytest.raises(UserError, match=HUGE[kind][1]):
        load(HUGE[kind][0])
