"""The dashboard in real Chromium, on a real server."""

import csv
import re
import time
from itertools import count

import numpy as np
import pytest
from playwright.sync_api import expect

from cellfleet.estimators.core.contract import CORE_FIELDS, Estimates
from cellfleet.estimators.core.samples import Samples
from cellfleet.estimators.reuse.policy import Policy
from cellfleet.vehicle.plant import (
    BatteryDesign,
    Fault,
    LithiumPack,
    PackDesign,
    Routine,
    Sensors,
    StarterBattery,
    join,
    live,
)
from tests.app.dashboard.test_access import PAGES
from tests.app.services.reuse.fleet import candidates, pack_with
from tests.servers import DAY_S

FLEET = "dashboard"
WEAK_CELL = 5
MARKUP = "<img src=x onerror=alert(1)>\"'><b id=injected>&amp;"
ADMIN_PAGES = {path for path in PAGES if path.startswith("/admin")}
_fleets = count()


def simulate(server, battery, days, routine=None, faults=(), **enrolment):
    pack = server.enrol(fleet=FLEET, capacity_ah=battery.design.capacity_ah, **enrolment)
    recording = join(live(battery, routine, days, faults))
    server.send(pack, recording.samples, *recording.captures)
    return server.settle(pack)


@pytest.fixture(scope="module")
def car(server):
    """Twenty days of deep cycles, with one weak cell among eight."""
    design = PackDesign("nmc", 8, 60, sensors=Sensors(sample_s=15))
    battery = LithiumPack(design, seed=1, start_s=time.time() // 1 - 20 * 86400)
    routine = Routine(trip_s=3000, highway_share=0.7, idle_share=0, awake_s=1800)
    pack = simulate(server, battery, 20, routine, [Fault("weak-cell", WEAK_CELL, 0.3)], cells=8, vehicle="Car")
    # The weak cell keeps the sound ones from going low, so it takes a bench test of one to grade them.
    first = server.get("/v1/reuse-candidates", pack=pack["id"])["items"][0]
    found = {"capacity_ah": float(design.capacity_ah * battery.cells["soh_c"][first["cell"] - 1])}
    assert server.http.post(f"/v1/cells/{first['cell_id']}/tests", json=found).status_code == 201
    server.settle(pack)
    return pack


@pytest.fixture(scope="module")
def starter(server):
    battery = StarterBattery(BatteryDesign(sample_s=30), seed=1, start_s=time.time() // 1 - 3 * 86400)
    return simulate(server, battery, 3, cells=1, model="lead-acid", vehicle="Taxi")


def sign_in(page, server, path="/", role="operator", fleet=FLEET, name="Depot desk"):
    wanted = {"name": name, "role": role, "fleets": fleet and [fleet]}
    page.goto(f"/sign-in#key={server.http.post('/v1/keys', json=wanted).json()['key']}&next={path}")
    page.wait_for_url(f"{server.url}{path}")


def own_fleet():
    return f"dashboard-{next(_fleets)}"


def resting(cells=3, start_s=DAY_S, voltage_v=3.7):
    return Samples(start_s + np.arange(3.0), np.zeros((3, 1)), np.full((3, cells), voltage_v), np.full((3, 1), 20.0))


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def test_an_operator_finds_the_weak_cell_reads_its_history_accepts_a_candidate_and_exports(page, server, car):
    page.goto("/")
    page.get_by_label("API key").fill(server.key("operator", [FLEET])["Authorization"].split()[1])
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", level=1)).to_contain_text("attention")
    worst = page.locator("#vehicles tbody").first
    expect(worst).to_contain_text(re.compile(r"Warning.*Weak cell", re.DOTALL))
    worst.get_by_role("link", name="Car").click()

    flagged = page.get_by_role("link", name=re.compile("^Cell .* weak cell alert"))
    expect(flagged).to_have_attribute("href", f"/packs/{car['id']}/cells/{WEAK_CELL}")
    expect(page.locator("#ranking tbody th").first).to_have_text(str(WEAK_CELL))
    flagged.click()

    expect(page.locator("#grade")).to_have_text("Unfit")
    expect(page.locator("#history .js-line").first).to_be_attached()
    drawn = page.evaluate("document.querySelector('#history').data.slice(0, 2).map((trace) => trace.y)")
    stored = server.history(car, WEAK_CELL)
    assert drawn[1][-1] == pytest.approx(100 * stored["soh_c"][-1])
    assert drawn[1][-1] == pytest.approx(70, abs=5)
    assert min(filter(None, drawn[0])) < drawn[1][-1] < max(filter(None, drawn[0]))

    page.get_by_role("link", name="Reuse", exact=True).click()
    expect(page.get_by_text("pre-screening")).to_be_visible()
    expect(page.locator("#candidates tbody tr").first).to_be_visible()
    page.get_by_label("Fit", exact=True).check()
    best = page.locator("#candidates tbody tr").first
    expect(page.locator("#candidates tbody tr")).to_have_count(7)
    cell_id = best.get_attribute("data-key")
    button(best, "Decide").click()
    page.get_by_label("Allot to").fill("Rack 4")
    button(page, "Record the decision").click()
    expect(best).to_contain_text("Accepted")

    with page.expect_download() as download:
        page.get_by_role("link", name="CSV").click()
    rows = list(csv.DictReader(download.value.path().read_text("utf-8-sig").splitlines()))
    assert len(rows) == 7
    assert [(row["cell_id"], row["allotted_to"]) for row in rows if row["decision"] == "accept"] == [
        (cell_id, "Rack 4")
    ]


def test_dragging_zooms_in_on_the_times_under_the_pointer(page, server, car):
    sign_in(page, server, f"/packs/{car['id']}/cells/1")
    expect(page.locator("#history .js-line").first).to_be_attached()
    area = page.locator("#history .nsewdrag").first
    area.scroll_into_view_if_needed()
    box, whole_s = area.bounding_box(), server.history(car)["time_s"]
    page.mouse.move(box["x"] + 0.5 * box["width"], box["y"] + 20)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.6 * box["width"], box["y"] + 20, steps=3)
    with page.expect_request(re.compile("history.*from=")) as asked:
        page.mouse.up()
    ends = re.findall(r"=(\d{4}-[\d-]+T[^Z]+)Z", asked.value.url.replace("%3A", ":"))
    shares = (np.array(ends, "datetime64[s]").astype(float) - whole_s[0]) / np.ptp(whole_s)
    assert shares == pytest.approx([0.5, 0.6], abs=0.004)


def test_every_page_fits_a_phone_and_names_its_controls(page, server, car, starter):
    page.set_viewport_size({"width": 360, "height": 740})
    sign_in(page, server, role="admin", fleet=None)
    for path in [*(path.format(id=car["id"], cell=1) for path in PAGES), f"/packs/{starter['id']}"]:
        page.goto(path, wait_until="networkidle")
        expect(page.locator(".chart:visible:not(:has(.main-svg))")).to_have_count(0)
        assert page.evaluate("document.documentElement.scrollWidth") == 360, path
        assert page.locator("#trouble").text_content() == "", path
        assert not re.search(r"\b(undefined|null|NaN|false|object)\b", page.locator("main").inner_text()), path
        unnamed = """[...document.querySelectorAll("a, button, input, select")].filter((each) =>
            !(each.labels?.length || each.ariaLabel || each.textContent.trim())).map((each) => each.outerHTML)"""
        assert page.evaluate(unnamed) == [], path
    expect(page.locator("#tiles")).to_contain_text(re.compile(r"Will it start at .* °C\?\s*Yes"))


def test_markup_in_names_and_notes_stays_text_on_every_page(page, server):
    fleet = own_fleet()
    pack = server.enrol(fleet=fleet, name=MARKUP, vehicle=MARKUP, type=MARKUP)
    server.send(pack, *(resting(start_s=DAY_S + 60 * minute, voltage_v=4.5) for minute in range(10)))
    server.http.post(f"/v1/packs/{pack['id']}/telemetry", json={MARKUP: 1})
    server.settle(pack)
    (alert, *_), (cell, *_) = (
        server.get(f"/v1/{name}", pack=pack["id"])["items"] for name in ("alerts", "reuse-candidates")
    )
    decision = {"cell_ids": [cell["cell_id"]], "decision": "accept", "note": MARKUP, "allotted_to": MARKUP}
    for method, path, body in (
        ("PUT", f"alerts/{alert['id']}/acknowledgement", {"note": MARKUP}),
        ("PATCH", f"cells/{cell['cell_id']}", {"serial": MARKUP}),
        ("POST", "reuse-decisions", decision),
        ("PUT", "reuse-policies/with-markup", {"description": MARKUP}),
    ):
        server.http.request(method, f"/v1/{path}", json=body).raise_for_status()
    sign_in(page, server, role="admin", fleet=fleet, name=MARKUP)
    nameless = {"/add-pack", "/ingest", "/feeds", *ADMIN_PAGES - {"/admin"}}
    nameless |= {f"/reuse/{name}" for name in ("sets", "set", "stock", "tests", "cell")}
    for path in sorted(PAGES):
        page.goto(path.format(id=pack["id"], cell=cell["cell"]), wait_until="networkidle")
        if path not in nameless:
            expect(page.locator("main")).to_contain_text(MARKUP)
        assert page.locator("#injected, img[src=x]").count() == 0, path
    server.http.delete("/v1/reuse-policies/with-markup")


def test_a_link_signs_in_clears_its_key_and_leads_only_to_this_site(page, server, errors):
    page.goto("/sign-in#key=wrong")
    expect(page.get_by_role("alert")).to_have_text("The key is unknown or revoked.")
    assert page.url == f"{server.url}/sign-in"
    assert "401" in errors.pop()
    for elsewhere in (
        "data:text/html,x",
        "javascript:void(0)",
        server.url.replace("127.0.0.1", "localhost") + "/alerts",
    ):
        page.goto(f"/sign-in#key={server.admin_key}&next={elsewhere}")
        page.wait_for_url(f"{server.url}/", wait_until="networkidle")
    button(page, "Sign out").click()
    page.wait_for_url("**/sign-in")
    page.goto("/alerts")
    assert page.url == f"{server.url}/sign-in?next=%2Falerts"


def test_a_pack_is_added_given_a_log_and_its_reversed_current_is_mended(page, server, tmp_path):
    fleet = own_fleet()
    samples = LithiumPack(PackDesign("nmc", 1, 60, sensors=Sensors(sample_s=1)), start_s=DAY_S).drive(1200).samples
    table = np.column_stack([samples.time_s, -samples.current_a, samples.voltage_v])
    np.savetxt(log := tmp_path / "log.csv", table, "%.3f", ",", header="time_s,current_a,voltage_v", comments="")
    sign_in(page, server, "/add-pack", fleet=fleet)
    expect(page.get_by_label("Cell model")).to_have_value("auto")
    for label, text in {"Pack id": fleet, "Fleet": fleet, "Cells in series": "1", "Rated capacity (Ah)": "60"}.items():
        page.get_by_label(label, exact=True).fill(text)
    button(page, "Add the pack").click()
    expect(page.locator("#added pre")).to_contain_text(f"cellfleet/v1/{fleet}/{fleet}/telemetry")
    page.get_by_role("link", name="Upload a log").click()
    expect(page.locator("#quality")).to_have_text("No samples yet")
    page.get_by_label("Log file").set_input_files(log)
    page.get_by_label("Only show how it is read").check()
    button(page, "Upload").click()
    expect(page.locator("#uploaded")).to_contain_text("Nothing is stored. It has 1,200 rows of 1 cell")
    assert server.get(f"/v1/packs/{fleet}/telemetry")["items"] == []
    page.get_by_label("Only show how it is read").uncheck()
    button(page, "Upload").click()
    expect(page.locator("#uploaded")).to_contain_text("Stored 1,200 samples")
    button(page, "Correct the current's sign").click()
    button(page, "Confirm").click()
    expect(page.locator("#toast")).to_contain_text("being recomputed")
    assert server.settle({"id": fleet})["current_sign"] == -1
    with page.expect_download() as download:
        button(page, "Download").click()
    assert len(download.value.path().read_text().splitlines()) == 1201


def test_a_page_follows_new_data_keeps_the_focus_and_says_when_it_is_cut_off(page, server, errors):
    fleet = own_fleet()
    pack = server.enrol(fleet=fleet)
    server.send(pack, resting())
    server.settle(pack)
    page.clock.install()
    sign_in(page, server, f"/packs/{pack['id']}", "viewer", fleet)
    expect(page.locator("#tiles")).to_contain_text(re.compile(r"Weakest cell\s*unknown\s*The .* not yet"))
    page.get_by_label("Voltage", exact=True).check()
    expect(page.locator(".heat a").first).to_contain_text("3.700")
    page.keyboard.press("Tab")
    page.keyboard.press("ArrowRight")

    page.context.set_offline(True)
    page.clock.fast_forward(6000)
    expect(page.locator("#trouble")).to_contain_text("cannot be reached. These figures are from")
    server.send(pack, resting(start_s=DAY_S + 10, voltage_v=3.71))
    server.settle(pack)
    page.context.set_offline(False)
    page.clock.fast_forward(6000)
    expect(page.locator(".heat a:focus")).to_have_attribute("aria-label", "Cell 2: 3.710\u00a0V")
    expect(page.locator("#trouble")).to_be_empty()
    errors[:] = [error for error in errors if "ERR_INTERNET_DISCONNECTED" not in error]


def test_on_board_estimates_are_marked_and_leave_with_a_replaced_cell(page, server):
    fleet = own_fleet()
    pack = server.enrol(fleet=fleet, cells=2)
    values = {
        name: np.full((2, 2), 0.0 if name.endswith("evidence") else 0.01 if "_sd" in name else 0.9)
        for name in CORE_FIELDS
    }
    server.send(pack, Estimates(DAY_S + np.array([0.0, 60.0]), values))
    server.settle(pack)
    sign_in(page, server, fleet=fleet)
    expect(page.locator("#vehicles")).to_contain_text(re.compile(r"90\s%\s+±\s2.*on board", re.DOTALL))
    page.goto(f"/packs/{pack['id']}/cells/1")
    expect(page.locator("#history")).to_contain_text("estimated on board")
    button(page, "Record a replacement").click()
    button(page, "Record it").click()
    expect(page.locator("#tiles")).to_contain_text(re.compile(r"Capacity\s*unknown\s*The cell was fitted after"))
    expect(page.locator("#identity")).to_contain_text("Taken out of here")
    expect(page.locator("#history")).to_be_hidden()


def test_a_policy_is_edited_in_per_cent_and_keeps_every_limit_that_was_not_touched(page, server):
    path = "/v1/reuse-policies/all-limits"
    limits = {name: 0.5 if "_per_" in name else 3 for name in Policy.model_fields if name.startswith("max_")}
    before = server.http.put(path, json=limits).json()
    sign_in(page, server, "/reuse/policies", fleet=None)
    page.locator("[data-do=edit][data-name=all-limits]").click()
    page.get_by_label("Least capacity").fill("70.1")
    page.get_by_label("Time hot").fill("")
    button(page, "Save").click()
    expect(page.locator("#policies")).to_contain_text("70.1")
    assert server.get(path) == before | {"min_soh_c": 0.701, "max_hot_h": None}
    server.http.delete(path)


def test_a_serial_number_that_another_fleet_has_names_a_new_cell(page, server):
    fleet = own_fleet()
    own, other = pack_with(server, [0.9], fleet=fleet), pack_with(server, [0.9], fleet=own_fleet())
    server.http.put(f"/v1/packs/{other['id']}/serials", json={"serials": [fleet]}).raise_for_status()
    sign_in(page, server, f"/packs/{own['id']}/cells/1", fleet=None)
    button(page, "Record a replacement").click()
    page.get_by_label("The new one's serial number").fill(fleet)
    button(page, "Record it").click()
    expect(page.locator("#identity")).to_contain_text(fleet)
    assert candidates(server, other)[0]["serial"] == fleet


def test_an_admin_of_one_fleet_makes_a_key_for_it_and_revokes_that(page, server):
    fleet = own_fleet()
    sign_in(page, server, "/admin", "admin", fleet)
    button(page, "New key").click()
    page.get_by_label("Who uses it").fill("Wall screen")
    button(page, "Create the key").click()
    issued = {"Authorization": f"Bearer {page.locator('#issued-key pre').inner_text()}"}
    session = server.http.get("/v1/session", headers=issued).json()
    assert (session["role"], session["fleets"]) == ("viewer", [fleet])
    button(page.locator("#keys tr", has_text="Wall screen"), "Revoke").click()
    button(page, "Confirm").click()
    expect(page.locator("#keys tr", has_text="Wall screen")).to_contain_text("Revoked")
    assert server.http.get("/v1/session", headers=issued).status_code == 401


def test_a_viewer_is_offered_nothing_that_changes_anything(page, server, car):
    sign_in(page, server, role="viewer")
    for path in sorted(set(PAGES) - {"/", "/add-pack", "/reuse/decisions", *ADMIN_PAGES}):
        page.goto(path.format(id=car["id"], cell=WEAK_CELL), wait_until="networkidle")
        offered = set(page.locator("main button:not([data-do=shift])").all_inner_texts())
        assert offered <= {"Download", "Propose sets", "Previous", "Next"}, path


def test_health_is_told_in_words_a_bench_test_is_recorded_and_a_type_is_pinned(page, server):
    fleet, name = own_fleet(), "e van"
    pack = server.enrol(fleet=fleet, type=name)
    server.send(pack, resting())
    server.settle(pack)
    sign_in(page, server, f"/packs/{pack['id']}/cells/2", fleet=fleet)
    expect(page.locator("#health")).to_contain_text("Drive below 20")
    expect(page.locator("main")).to_contain_text("not yet been charged or run down far enough")
    button(page, "Record a test").click()
    page.get_by_label("Capacity (Ah)").fill("41")
    button(page, "Record").click()
    expect(page.locator("#tests")).to_contain_text("41.0")
    page.get_by_role("link", name=name).click()
    expect(page.get_by_role("heading", name=name)).to_be_visible()
    button(page, "Pin").click()
    button(page, "Confirm").click()
    expect(button(page, "Unpin")).to_be_visible()
