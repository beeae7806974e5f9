import csv
import io

import numpy as np
import pytest
from typer.testing import CliRunner

from cellfleet.app.commands.dcr import command
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.lead_acid import builtin
from cellfleet.estimators.lead_acid.dcr import TABLE_SOC, TABLE_SOH, DcrPoint, calibrate, dcr_table


def table(model):
    """By temperature, ageing and SOC."""
    return np.reshape([entry.dcr_ohm for entry in dcr_table(model)], (-1, len(TABLE_SOH), len(TABLE_SOC)))


def test_the_table_rises_with_cold_age_and_discharge_and_is_flatter_when_flooded():
    flooded, sealed = table(builtin()), table(builtin("valve-regulated"))
    for ohm in (flooded, sealed):
        assert (np.diff(ohm, axis=0) < 0).all()
        assert (np.diff(ohm, axis=1) > 0).all()
        assert (np.diff(ohm[:, :, :8], axis=2) < 0).all()
    assert flooded[2, 0, 1] / flooded[2, 0, -1] < sealed[2, 0, 1] / sealed[2, 0, -1]


def test_one_point_sets_the_level_and_more_points_narrow_the_error():
    true = [
        DcrPoint(soc=e.soc, soh=e.soh, temperature_c=e.temperature_c, dcr_ohm=1.3 * e.dcr_ohm)
        for e in dcr_table(builtin())
    ]
    one, many = calibrate(builtin(), true[67:68]), calibrate(builtin(), true[::7])
    assert dcr_table(one)[67].dcr_ohm == pytest.approx(true[67].dcr_ohm, rel=0.01)
    assert many.dcr.error < one.dcr.error < builtin().dcr.error


def test_points_from_a_spreadsheet_make_a_model_whose_table_shows_them(cellfleet, tmp_path):
    points, model = tmp_path / "points.csv", tmp_path / "model.json"
    points.write_text("\ufeffsoc;temperature_c;dcr_ohm\n1;25;0,0100\n0,3;;0,0135\n0,8;-18;0,0170\n", encoding="utf-8")
    cellfleet("dcr", "calibrate", points, "--capacity-ah", 100, "--nominal-voltage-v", 24, "--out", model)
    rows = csv.DictReader(io.StringIO(CliRunner().invoke(command, ["table", "--model", str(model)]).stdout))
    ohm = {(row["soc"], row["soh"], row["temperature_c"]): float(row["dcr_ohm"]) for row in rows}
    assert (ohm["1", "1", "25"], ohm["0.8", "1", "-18"]) == pytest.approx((0.010, 0.017), rel=0.03)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("soc,dcr_ohm\n80,0.008\n", "line 2: soc"),
        ("soc,dcr_ohm\n0.8,8.1\n", "in ohms"),
        ("soc,ohms\n0.8,0.008\n", "dcr_ohm"),
        ("soc,dcr_ohm\n0.8,0.008,3\n", "more fields than the header"),
        ("soc,dcr_ohm,current_a,before_a\n0.8,0.008,10,10\n", "above its before_a"),
        ("", "empty"),
    ],
)
def test_bad_points_are_named(tmp_path, text, message):
    points, model = tmp_path / "points.csv", tmp_path / "model.json"
    points.write_text(text)
    with pytest.raises(InputError, match=message):
        arguments = ["calibrate", str(points), "--capacity-ah", "60", "--out", str(model)]
        CliRunner().invoke(command, arguments, catch_exceptions=False)
    assert not model.exists()
