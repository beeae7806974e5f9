"""Getting data in by the pages alone: from dropped files, from a device, and from a feed."""

import json
import re

import pytest
from playwright.sync_api import expect

from cellfleet.vehicle.plant import LithiumPack, PackDesign, Sensors
from tests.app.dashboard.test_browser import MARKUP, button, own_fleet, sign_in
from tests.ingest.logs import can_pack
from tests.ingest.translating.stand_ins import connected
from tests.servers import DAY_S

_DROP = """([name, text]) => {
  const dataTransfer = new DataTransfer();
  dataTransfer.items.add(new File([text], name));
  document.querySelector("h1").dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true, cancelable: true }));
}"""


def file(name, text):
    return {"name": name, "mimeType": "text/plain", "buffer": text.encode()}


def trip(samples):
    """With a current that is in mA, positive in discharge, and under a name that says none of it."""
    rows = zip(samples.time_s, samples.current_a[:, 0], samples.voltage_v, strict=True)
    lines = (f"{time_s},{-1000 * amps:.0f}," + ",".join(map(str, volts)) for time_s, amps, volts in rows)
    return "\n".join(["Time (s),Shunt,Cell 1 (V),Cell 2 (V),Cell 3 (V),Cell 4 (V)", *lines])


def test_dropped_logs_are_corrected_on_a_plot_and_become_a_pack(page, server, errors):
    fleet = own_fleet()
    battery = LithiumPack(PackDesign("lfp", 4, 100, sensors=Sensors(sample_s=2)), seed=1, start_s=DAY_S)
    samples = battery.drive(1200).samples.rounded()
    sign_in(page, server, fleet=fleet)
    page.wait_for_load_state("networkidle")
    page.evaluate(_DROP, [f"Camper {fleet}.csv", trip(samples[:300])])
    expect(page.locator("#log-notes")).to_contain_text("No current column is known by its name: give it with “Current”")
    page.get_by_label("Drop logs here").set_input_files(file("later.csv", trip(samples[300:])))
    expect(page.get_by_text("Needs help")).to_have_count(2)
    page.get_by_label("Its fleet").fill(fleet)
    button(page, "Make the pack").click()
    expect(page.locator("#log-packs .problem")).to_contain_text("First correct Camper")
    assert ["422" in errors.pop() for _ in range(2)] == [True, True]

    page.get_by_label("Current", exact=True).fill("Shunt")
    page.get_by_label("Current unit").select_option("mA")
    expect(page.locator("#log-notes")).to_contain_text("the sign looks reversed")
    page.get_by_label("Positive", exact=True).select_option("discharge")
    expect(page.locator("#log-list").get_by_text("Read", exact=True)).to_have_count(2)
    expect(page.locator("#log-questions")).to_contain_text(re.compile(r"LFP \(\d+.% sure\), 4 cells"))
    page.wait_for_function("(a) => document.querySelector('#log-plot').data?.[2].y[50] === a", arg=_amps(samples, 50))
    page.get_by_label("Capacity when new").fill("1.28")
    page.get_by_label("Given in").select_option("kWh")
    expect(page.locator("#log-questions")).to_contain_text(re.compile(r"That is [\d.]+ Ah at 12\.\d V"))
    button(page, "Make the pack").click()
    page.wait_for_url(f"**/packs/Camper-{fleet}")
    expect(page.locator("#about")).to_contain_text("LFP")
    pack = server.settle({"id": f"Camper-{fleet}"})
    assert (pack["cells"], pack["samples_stored"], pack["capacity_ah"]) == (4, 600, pytest.approx(100, rel=0.015))
    assert server.get(f"/v1/packs/{pack['id']}/telemetry")["items"][50]["current_a"] == _amps(samples, 50)

    page.goto("/", wait_until="networkidle")
    starter = "time_s,current_a,voltage_v\n" + "".join(f"{row},-1,12.4\n" for row in range(60))
    files = [file(f"bus-{fleet}.log", can_pack.candump(can_pack.drive())), file(f"{fleet}{MARKUP}.csv", starter)]
    page.get_by_label("Drop logs here").set_input_files([*files, file("pack.dbc", can_pack.DBC)])
    expect(page.locator("#log-questions")).to_contain_text(re.compile("4 cells.*Lead-acid", re.DOTALL))
    assert "422" in errors.pop() and page.locator("#injected").count() == 0
    button(page, "Make the packs").click()
    expect(page.locator("#toast")).to_have_text("Made 2 packs.")
    made = [server.settle(each) for each in server.get("/v1/packs", fleet=fleet)["items"]]
    assert sorted(each["cells"] for each in made if each["samples_stored"]) == [1, 4, 4]


def _amps(samples, row):
    return round(samples.current_a[row, 0], 3)


def test_a_device_is_set_up_from_what_the_page_shows_and_then_remapped(page, server):
    fleet = own_fleet()
    sign_in(page, server, "/add-pack", fleet=fleet)
    page.get_by_label("Cell model").select_option("nmc")
    for label, text in {"Pack id": fleet, "Fleet": fleet, "Cells in series": "3", "Rated capacity (Ah)": "60"}.items():
        page.get_by_label(label, exact=True).fill(text)
    page.get_by_label("What sends its readings").select_option("ovms")
    button(page, "Add the pack").click()
    expect(page.locator("#messages")).to_contain_text("Nothing has come yet")
    typed = dict(re.findall(r"(port|user|password|topic.prefix) (?:server.v3 )?(\S+)", page.inner_text("#added pre")))
    with connected(int(typed["port"]), {"username": typed["user"], "password": typed["password"]}) as module:
        metrics = {"b/current": "41.5", "b/c/voltage": "3.91,3.92,3.9", "b/soc": "77", "p/odometer": "81234"}
        for name, value in (metrics | {"note": MARKUP}).items():
            module.publish(f"{typed['topic.prefix']}metric/v/{name}", value)
        expect(page.locator("#messages")).to_contain_text("Current: 41.5 A discharging")
    expect(page.locator("#messages")).to_contain_text("Cells 1 to 3: 3.910 V, 3.920 V, 3.900 V")
    expect(page.locator("#messages")).to_contain_text(MARKUP)
    page.get_by_role("link", name="Open the pack").click()
    expect(page.locator("#gauges")).to_contain_text(re.compile(r"Charge\s*77.%.*Odometer\s*81,234 km", re.DOTALL))

    page.get_by_role("link", name="Device", exact=True).click()
    expect(page.locator("#setup pre")).to_contain_text("THE-PASSWORD")
    page.get_by_label("Source").select_option("custom")
    page.get_by_label("Mapping").fill("{")
    button(page, "Try this message").click()
    expect(page.locator("#trial")).to_contain_text("The mapping is not JSON")
    mapping = {"signals": [{"quantity": "voltage_v", "topic": "cell/{n}", "scale": 0.001}]}
    page.get_by_label("Mapping").fill(json.dumps(mapping))
    page.get_by_label("Topic of a message").fill("cell/2")
    page.get_by_label("Message", exact=True).fill("3456")
    button(page, "Try this message").click()
    expect(page.locator("#trial")).to_contain_text("Cell 2: 3.456 V")
    button(page, "Use this source").click()
    expect(page.locator("#setup pre")).to_contain_text("Topic prefix:")
    assert server.get(f"/v1/packs/{fleet}/device")["device"]["mapping"]["signals"][0]["topic"] == "cell/{n}"


def test_a_feed_is_added_and_its_vehicles_are_adopted_or_ignored(page, server):
    fleet = own_fleet()
    sign_in(page, server, "/feeds", fleet=fleet)
    expect(page.get_by_label("Source")).to_have_value("tesla")
    page.get_by_label("Fleet", exact=True).fill(fleet)
    button(page, "Add the feed").click()
    expect(page.locator("#feeds")).to_contain_text("Copy this now")
    typed = json.loads("{" + page.locator("#feeds pre").inner_text() + "}")["mqtt"]
    fields = {"PackCurrent": -3, "PackVoltage": 364.8, "BrickVoltageMin": 3.79, "BrickVoltageMax": 3.81}
    with connected(server.mqtt_port, typed, typed["client_id"]) as tesla:
        for vin in (f"VIN-{fleet}", "<b>VIN"):
            for name, value in fields.items():
                tesla.publish(f"{typed['topic_base']}/{vin}/v/{name}", value)
        expect(page.locator("#waiting tbody tr")).to_have_count(2)
    page.get_by_role("row", name=f"VIN-{fleet}").get_by_role("button", name="Adopt").click()
    expect(page.get_by_label("Cells in series")).to_have_value("96")
    page.get_by_role("dialog").get_by_role("button", name="Adopt").click()
    expect(page.locator("#waiting tbody tr")).to_have_count(1)
    assert server.settle({"id": f"VIN-{fleet}"})["samples_stored"] == 1
    expect(page.locator("#waiting")).to_contain_text("<b>VIN")
    button(page, "Ignore").click()
    button(page, "Confirm").click()
    expect(page.locator("#waiting")).to_contain_text("Ignored")
    button(page, "Issue a new password").click()
    button(page, "Confirm").click()
    expect(page.locator("#feeds pre")).not_to_contain_text(typed["password"])
    with pytest.raises(ConnectionRefusedError), connected(server.mqtt_port, typed):
        pass
