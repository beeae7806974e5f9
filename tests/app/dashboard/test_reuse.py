"""Reuse in real Chromium: from a pack's retirement to a new pack of its cells."""

import re
import secrets

from playwright.sync_api import expect

from tests.app.services.reuse.fleet import at_day, candidates, cycler_log, pack_with, post, retire

NAME = "倉庫の電池 <img src=x><b id=injected>"


def sign_in(page, server, path, fleet, role="operator"):
    page.goto(f"/sign-in#key={server.key(role, fleet and [fleet])['Authorization'].split()[1]}&next={path}")
    page.wait_for_url(re.compile(re.escape(server.url + path.partition("?")[0])))


def button(within, name):
    return within.get_by_role("button", name=name, exact=True)


def own_fleet():
    return f"reuse-{secrets.token_hex(3)}"


def file_of(text):
    return {"name": "results.csv", "mimeType": "text/csv", "buffer": text.encode()}


def fits_a_phone(page):
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") == 360, page.url
    assert not re.search(r"\b(undefined|null|NaN|false|object)\b", page.locator("main").inner_text()), page.url
    assert page.locator("#injected, img[src=x]").count() == 0, page.url


def test_a_pack_is_retired_tested_matched_and_built_into_another(page, server):
    fleet = own_fleet()
    pack = pack_with(server, [0.81, 0.81, 0.81, 0.81, 0.6], fleet=fleet, name=NAME)
    sign_in(page, server, "/reuse/sets", fleet)
    expect(page.locator("#sets")).to_contain_text("No cell in stock is fit and free")
    page.goto(f"/packs/{pack['id']}/settings")
    page.get_by_role("link", name="Retire this pack").click()
    page.get_by_label("Why").fill(NAME)
    button(page, "Retire it").click()
    expect(page.locator("#retired")).to_contain_text(NAME)
    fits_a_phone(page)

    page.get_by_role("link", name="Tests", exact=True).click()
    expect(page.locator("#doubts")).to_contain_text("4 cells")
    button(page, "Record its result").first.click()
    page.get_by_text("Or take it from the tester's log").click()
    page.get_by_label("The tester's file").set_input_files(file_of(cycler_log(0.82)))
    button(page, "Record").click()
    expect(page.locator("#comparison")).to_contain_text("Over 1 test from 1 pack")
    button(page, "Upload a table of results").click()
    rows = "".join(f"{pack['id']},{cell},41.5,{NAME}\n" for cell in range(1, 5))
    page.get_by_label("The table").set_input_files(file_of(f"pack,cell,capacity_ah,note\n{rows}"))
    button(page, "Upload").click()
    expect(page.locator("#suggested")).to_contain_text("No cell in stock needs a capacity test")
    expect(page.locator("#results tbody tr")).to_have_count(5)
    fits_a_phone(page)

    page.get_by_role("link", name="Sets", exact=True).click()
    expect(page.locator("#sets")).to_contain_text("takes at least 13 cells, with 4 fit and free")
    page.get_by_label("Volts", exact=True).fill("7.4")
    page.get_by_label("At least (kWh)").fill("0.5")
    button(page, "Propose sets").click()
    expect(page.locator("#sets")).to_contain_text("2 steps in series, each of 2 in parallel")
    fits_a_phone(page)
    button(page, "Save this set").click()
    page.get_by_label("What it is for").fill(NAME)
    button(page, "Save").click()
    expect(page.get_by_role("heading", level=1)).to_have_text(NAME)
    sheet = page.get_by_role("link", name="Wiring sheet")
    assert sheet.evaluate("async (link) => (await (await fetch(link.href)).text()).slice(0, 4)") == "%PDF"
    button(page, "Add it as a pack").click()
    page.get_by_label("Pack id").fill(fleet)
    button(page, "Add the pack").click()
    expect(page.locator("#issued")).to_contain_text("password")
    expect(page.locator("#set")).to_contain_text(f"It is now pack {fleet}")
    fits_a_phone(page)

    page.locator(".groups a").first.click()
    expect(page.locator("#life")).to_contain_text(re.compile(f"Taken out of {pack['id']}.*Put into {fleet}", re.DOTALL))
    expect(page.locator("#tests")).to_contain_text("41.5")
    fits_a_phone(page)


def test_a_cell_that_was_taken_out_is_still_accepted_and_its_decision_leads_to_it(page, server):
    fleet = own_fleet()
    pack = pack_with(server, [0.9, 0.9], fleet=fleet)
    cell_id = candidates(server, pack)[0]["cell_id"]
    post(server, "/v1/reuse-decisions", cell_ids=[cell_id], decision="accept")
    post(server, f"/v1/packs/{pack['id']}/replacements", cells=[1], time=at_day(1))
    sign_in(page, server, "/reuse?decision=accept", fleet)
    expect(page.locator("#candidates tbody tr")).to_contain_text(["on the shelf"])
    page.get_by_role("link", name="Decisions").click()
    page.locator("#decisions tbody th a").click()
    expect(page.locator("#condition")).to_contain_text(cell_id)
    button(page, "Record a test").click()
    page.get_by_label("Capacity (Ah)").fill("44")
    page.get_by_text("Other findings").click()
    page.get_by_label("Inspection", exact=True).select_option("failed")
    button(page, "Record").click()
    expect(page.locator("#grade")).to_have_text("Unfit")
    expect(page.locator("#tests")).to_contain_text(re.compile(r"2\.3\s% too high"))


def test_a_set_from_vehicles_is_accepted_whole(page, server):
    fleet = own_fleet()
    pack = pack_with(server, [0.95, 0.86, 0.951, 0.7, 0.952], fleet=fleet)
    sign_in(page, server, "/reuse/sets", fleet)
    expect(page.locator("#available")).to_have_text("0 sets from 0 free fit cells")
    page.get_by_label("By series and parallel").check()
    page.get_by_label("In series", exact=True).fill("3")
    page.get_by_label("Taken from").select_option("all")
    button(page, "Propose sets").click()
    expect(page.locator("#available")).to_have_text("1 set from 4 free fit cells")
    button(page, "Decide on this set").click()
    button(page, "Record the decision").click()
    expect(page.locator("#available")).to_have_text("0 sets from 1 free fit cell")
    assert [item["cell"] for item in candidates(server, pack, decision="accept")] == [1, 3, 5]


def test_a_set_is_broken_up_and_its_pack_returns_to_service(page, server):
    fleet = own_fleet()
    pack = retire(server, pack_with(server, [0.9], fleet=fleet))
    post(server, "/v1/sets", name="Lamp", groups=[[candidates(server, pack)[0]["cell_id"]]])
    sign_in(page, server, "/reuse/sets", fleet)
    page.get_by_role("link", name="Lamp").click()
    button(page, "Break it up").click()
    button(page, "Confirm").click()
    page.wait_for_url("**/reuse/sets")
    page.get_by_role("link", name="Stock", exact=True).click()
    button(page, "Back to service").click()
    button(page, "Confirm").click()
    expect(page.locator("#retired")).to_contain_text("No pack is retired")


def test_a_new_policy_is_made(page, server):
    sign_in(page, server, "/reuse/policies", None)
    button(page, "New policy").click()
    page.get_by_label("Name", exact=True).fill("default")
    button(page, "Save").click()
    expect(page.locator("#policy .problem")).to_have_text("Another policy has that name.")
    page.get_by_label("Name", exact=True).fill(name := own_fleet())
    page.get_by_label("Least capacity").fill("65")
    button(page, "Save").click()
    expect(page.locator("#policies")).to_contain_text(name)
    path = f"/v1/reuse-policies/{name}"
    made, usual = server.get(path), server.get("/v1/reuse-policies/default")
    assert made == usual | {"name": name, "description": "", "min_soh_c": 0.65}
    server.http.delete(path)
