"""A fleet manager's questions about ageing, asked in real Chromium."""

import re

import httpx
import pytest
from playwright.sync_api import expect

from tests.app.ageing_fleet import aged, claims, years_ago
from tests.app.api.test_certificates import pages_of
from tests.app.dashboard.test_browser import MARKUP, button, sign_in

FLEET = "ageing"


@pytest.fixture(scope="module", autouse=True)
def vans(server):
    terms = {"fleet": FLEET, "type": "配送車", "in_service": years_ago(3), "warranty_years": 8}
    for name, rate in {"slow": 0.02, "usual": 0.025, "steady": 0.03, "worn": 0.11}.items():
        aged(server, claims(1 - 3 * rate, rate, 2), id=f"ageing-{name}", name=f"{name} 号車", odometer_km=6e4, **terms)
    aged(server, claims(0.85, years=0.01), id="ageing-undated", fleet=FLEET, type="<b>odd %{y}", name=MARKUP)


def test_a_manager_finds_the_worn_van_and_shares_and_withdraws_its_certificate(page, server):
    sign_in(page, server, fleet=FLEET)
    expect(page.locator("#vehicles tbody").first).to_contain_text(re.compile("worn 号車.*Warning.*[Ww]orn", re.DOTALL))
    page.get_by_role("link", name="Ageing").click()
    expect(page.get_by_role("heading", level=1)).to_contain_text("1 pack is worn")
    rows = page.locator("#packs tbody tr")
    expect(rows.first).to_contain_text(re.compile("worn 号車.*Fast.*Under it now.*Claim now", re.DOTALL))
    expect(page.locator("#by-distance .point")).to_have_count(4)
    drawn = page.evaluate("document.querySelector('#by-age').data[0]")
    assert sorted(drawn["y"]) == pytest.approx([67, 91, 92.5, 94], abs=0.1)
    assert drawn["x"] == pytest.approx([3] * 4, abs=0.01)
    page.get_by_label("How it is used").check()
    expect(rows.first).to_contain_text("check its warranty")
    page.get_by_label("Worn", exact=True).check()
    expect(rows).to_have_count(1)

    rows.get_by_role("link").click()
    expect(page.locator("#overall")).to_contain_text(
        re.compile(r"Health\s*67\s%.*496\sWh\s*740\sWh when new", re.DOTALL)
    )
    expect(page.locator("#status")).to_have_text("Warning")
    expect(page.locator("#overall-history .js-line").first).to_be_attached()
    history = page.evaluate("document.querySelector('#overall-history').data[1].y")
    assert [history[0], history[-1]] == pytest.approx([89, 67], abs=0.1)

    page.get_by_role("link", name="Certificate", exact=True).click()
    expect(page.locator("#links")).to_have_text("No link has been made")
    button(page, "Make a link").click()
    button(page, "Make the link").click()
    link = page.locator("#issued pre").inner_text()
    assert "67 % of new" in pages_of(httpx.get(link, trust_env=False))[0]
    button(page, "Withdraw").click()
    button(page, "Confirm").click()
    expect(page.locator("#links")).to_contain_text("Withdrawn")
    assert httpx.get(link, trust_env=False).status_code == 404


def test_a_date_in_service_gives_a_forecast_and_the_limit_moves_the_budget(page, server):
    sign_in(page, server, "/packs/ageing-undated", fleet=FLEET)
    expect(page.locator("#overall")).to_contain_text("Enter its in-service date")
    page.get_by_role("link", name="Enter or change").click()
    expect(page.get_by_label("Cells in series")).to_have_value("4")
    for label, text in {"In service since": years_ago(2), "Warranty: years": "8", "health promised": "75"}.items():
        page.get_by_label(label).fill(text)
    button(page, "Save").click()
    expect(page.locator("#toast")).to_have_text("Saved.")
    page.get_by_role("link", name="Condition").click()
    expect(page.locator("#service")).to_contain_text(re.compile(r"Warranty of 75\s% health\s*Claim likely"))
    page.get_by_label("With forecast").check()
    expect(page.locator("#overall-history .legend")).to_contain_text("Forecast")

    page.goto("/ageing")
    expect(page.locator("#by-age .legend")).to_contain_text("<b>odd %{y}")
    page.get_by_label("Type of pack").select_option("<b>odd %{y}")
    expect(page.locator("#packs tbody th a")).to_have_text([MARKUP])
    expect(page.locator("#budget .trace.bars")).to_have_count(1)
    assert 0.2 < sum(page.evaluate("document.querySelector('#budget').data[0].y")) <= 1
    button(page, "Change the limit").click()
    page.get_by_label("Health limit").fill("88")
    button(page, "Save").click()
    expect(page.get_by_role("heading", level=1)).to_have_text("1 pack is worn")
    expect(page.locator("#budget .trace.bars")).to_have_count(0)
    assert server.get(f"/v1/fleets/{FLEET}")["soh_limit"] == 0.88
