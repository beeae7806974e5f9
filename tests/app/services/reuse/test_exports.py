import csv
import io
from html.parser import HTMLParser

import openpyxl
import pytest

from tests.app.services.reuse.fleet import candidates, driven, pack_with, post

TEXTS = [
    '=HYPERLINK("a","b")',
    "+1+1",
    " -2+3",
    "@SUM(A1)",
    "{=1+1}",
    "<r><t>x</t></r>",
    "a;=1+1",
    "<script>x</script>",
]


@pytest.fixture
def typed(backend):
    """A pack with formulas and markup wherever a user can type."""
    pack = pack_with(backend, [0.9] * len(TEXTS), name=TEXTS[-1], vehicle=TEXTS[-1])
    backend.http.put(f"/v1/packs/{pack['id']}/serials", json={"serials": TEXTS})
    layout = {text: [cell] for cell, text in enumerate(TEXTS, 1)}
    backend.http.put(f"/v1/packs/{pack['id']}/modules", json={"modules": layout})
    backend.http.put("/v1/reuse-policies/default", json={"description": TEXTS[0] + TEXTS[-1]})
    for item, text in zip(candidates(backend), TEXTS, strict=True):
        post(backend, "/v1/reuse-decisions", cell_ids=[item["cell_id"]], decision="accept", allotted_to=text, note=text)
    return pack


def test_formulas_stay_text_in_csv(backend, typed):
    text = backend.http.get("/v1/reuse-candidates.csv").content.decode("utf-8-sig")
    rows = list(csv.DictReader(io.StringIO(text)))
    for column in ("serial", "module", "allotted_to"):
        assert [row[column] for row in rows] == [f"'{text}" for text in TEXTS[:4]] + TEXTS[4:]
    assert (rows[0]["grade"], float(rows[0]["soh_c"]), rows[0]["hot_h"]) == ("fit", pytest.approx(0.9, abs=1e-4), "")


def test_formulas_and_markup_stay_text_in_xlsx(backend, typed):
    book = openpyxl.load_workbook(io.BytesIO(backend.http.get("/v1/reuse-candidates.xlsx").content))
    assert not [cell for sheet in book for row in sheet for cell in row if cell.data_type == "f"]
    columns = {name: list(values) for name, *values in zip(*book["Candidates"].values, strict=True)}
    assert columns["serial"] == columns["module"] == columns["allotted_to"] == TEXTS
    assert columns["soh_c"][0] == pytest.approx(0.9, abs=1e-4) and columns["time"][0].year == 2025
    assert "pre-screening" in dict(book["Policy"].values)["notice"]


class Parsed(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_markup_stays_text_in_reports(backend, typed):
    for path in (f"/v1/packs/{typed['id']}", f"/v1/cells/{candidates(backend)[-1]['cell_id']}"):
        page = Parsed(backend.http.get(f"{path}/report").text)
        assert not page.tags & {"script", "r"} and page.text.count(TEXTS[-1]) >= 6 and "pre-screening" in page.text


def test_a_pack_without_telemetry_has_reports_that_say_unknown(backend):
    path = f"/v1/packs/{backend.enrol()['id']}"
    assert "unknown" in backend.http.get(f"{path}/report").text
    assert backend.get(f"{path}/battery-pass")["batteryCondition"] == {}


def test_battery_pass_attributes_are_partial_and_in_the_models_units(backend):
    pack = backend.enrol(cells=4)
    backend.send(pack, *driven()[:8])
    backend.settle(pack)
    cells, found = candidates(backend), backend.get(f"/v1/packs/{pack['id']}/battery-pass")
    condition = found["batteryCondition"]

    def value(name):
        return condition[name][f"{name}Value"]

    assert found["partial"] and "negativeEvents" in found["missing"] and not condition.keys() & found["missing"].keys()
    assert value("capacityFade") == pytest.approx(35, abs=5)
    assert value("stateOfCertifiedEnergy") == pytest.approx(65, abs=7)
    assert value("remainingEnergy") == pytest.approx(4 * 3.7 * 50 * 0.65 / 1000, rel=0.12)
    assert value("energyThroughput") == pytest.approx(4 * 3.7 * value("capacityThroughput") / 1000, rel=0.1)
    assert value("numberOfFullCycles") == int(cells[0]["full_cycles"]) > 2
    assert condition["temperatureInformation"]["timeExtremeHighTemp"] == 0
    condition = backend.get(f"/v1/cells/{cells[0]['cell_id']}/battery-pass")["batteryCondition"]
    # The weak cell keeps the sound ones from going low, so theirs is a wide estimate.
    assert value("stateOfCertifiedEnergy") == pytest.approx(100 * cells[0]["soh_c"], abs=7)
    assert cells[0]["soh_c"] == pytest.approx(0.955, abs=2 * cells[0]["soh_c_sd"])
    assert "internalResistanceIncrease" in found["missing"]  # the built-in model's new cell is a generic one


def test_a_well_known_resistance_is_exported_as_its_increase(backend):
    found = backend.get(f"/v1/packs/{pack_with(backend, [0.9])['id']}/battery-pass")
    (increase,) = found["batteryCondition"]["internalResistanceIncrease"]
    assert increase["internalResistanceIncreaseValue"] == pytest.approx(20, abs=0.1)
