"""The pages of a pack that reports only totals, and taking its data back."""

from playwright.sync_api import expect

from tests.app.dashboard.test_browser import button, own_fleet, sign_in
from tests.servers import DAY_S


def log(current_a):
    rows = (f"{DAY_S + 30 * row},{current_a},364.8,3.79,3.82" for row in range(20))
    return "\n".join(["time_s,current_a,pack_voltage_v,cell_min_v,cell_max_v", *rows]).encode()


def test_a_log_of_totals_is_shown_disputed_by_another_and_taken_back(page, server):
    pack = server.enrol(cells=96, fleet=(fleet := own_fleet()))
    home = f"/packs/{pack['id']}"
    sign_in(page, server, f"{home}/data", fleet=fleet)
    for name, current_a in (("right.csv", -5), ("<b>wrong.csv", 5)):
        page.get_by_label("Log file").set_input_files({"name": name, "mimeType": "text/csv", "buffer": log(current_a)})
        button(page, "Upload").click()
        expect(page.locator("#uploads tbody tr").first).to_contain_text(name)
        expect(button(page, "Upload")).not_to_have_attribute("aria-busy", "true")
    expect(page.locator("#notices")).to_contain_text("different readings")
    button(page, "Take back").first.click()
    page.locator("#confirm button:not([type])").click()
    expect(page.locator("#uploads tbody tr")).to_have_count(1)
    assert server.settle(pack)["conflict"] is None

    page.goto(home)
    expect(page.locator("#limits")).to_contain_text("Cells differ in voltage by30 mV")
    expect(page.locator("#history .js-line").first).to_be_attached()
    page.goto(f"{home}/cells/0")
    expect(page.locator("#tiles")).to_contain_text("3.800")

    page.goto(f"{home}/data")
    page.get_by_label("Wrong since").fill("2025-06-16T05:35")  # in the browser's zone, five minutes into the log
    page.get_by_label("Wrong until").fill("2025-06-16T05:36")
    button(page, "Take this time back").click()
    page.locator("#confirm button:not([type])").click()
    expect(page.get_by_text("Taken back.")).to_be_visible()
    assert server.settle(pack)["samples_stored"] == 16
