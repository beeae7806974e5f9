"""Getting in, and the admin's pages, in real Chromium. Mail, chat and the OpenID provider are stand-ins on loopback."""

import json
import re

import httpx
import pytest
import yaml
from playwright.sync_api import expect

from cellfleet.app.services.webhooks.sending import signature
from cellfleet.store import services
from tests.app.api.test_webhooks import raise_alert
from tests.app.stand_ins import PASSWORD, deliver, invite
from tests.servers import ADMIN_KEY

NAME = "佐藤 花子 <img src=x>"


@pytest.fixture
def server(listening):
    return listening


def press(within, name):
    within.get_by_role("button", name=name, exact=True).click()


def fill(within, **labelled):
    for label, text in labelled.items():
        within.get_by_label(label.replace("_", " "), exact=True).locator("visible=true").fill(text)


def assert_fits_a_phone(page):
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert not re.search(r"\b(undefined|null|NaN|false|object)\b", page.locator("body").inner_text())
    unnamed = """[...document.querySelectorAll("a, button, input, select")].filter((each) =>
        !(each.labels?.length || each.ariaLabel || each.textContent.trim())).map((each) => each.outerHTML)"""
    assert (page.evaluate(unnamed), page.locator("img[src=x]").count()) == ([], 0)
    page.set_viewport_size({"width": 1280, "height": 900})


def test_someone_is_invited_gets_in_forgets_their_password_and_is_found_in_the_log(page, server, mailbox, errors):
    server.enrol(fleet="north"), server.enrol(fleet="south")
    page.goto("/admin")
    fill(page, API_key=ADMIN_KEY)
    press(page, "Sign in")
    press(page, "Invite someone")
    dialog = page.locator("#invite")
    fill(dialog, **{"Name": NAME, "E-mail address": "hanako@fleet.example"})
    dialog.get_by_label("Role").select_option("operator")
    dialog.get_by_label("Fleets").select_option("some")
    dialog.get_by_label("north").check()
    press(dialog, "Invite")
    expect(page.locator("#people tr", has_text=NAME)).to_contain_text(re.compile("Invited.*Operator.*north", re.S))
    assert page.locator("#issued-link pre").inner_text() == mailbox.link()
    assert_fits_a_phone(page)

    page.goto(mailbox.link())
    expect(page.get_by_role("heading")).to_have_text(f"Welcome, {NAME}")
    fill(page, New_password=PASSWORD, The_same_again="a slip of the finger")
    press(page, "Save and sign in")
    expect(page.get_by_role("alert")).to_have_text("The two passwords differ.")
    assert_fits_a_phone(page)
    fill(page, The_same_again=PASSWORD)
    press(page, "Save and sign in")
    page.get_by_role("link", name=NAME).click()
    page.wait_for_url("**/account")
    press(page, "Change your password")
    fill(page, Present_password=PASSWORD, New_password=PASSWORD[::-1], The_same_again=PASSWORD[::-1])
    press(page, "Change it")
    expect(page.locator("#toast")).to_contain_text("Your password is changed")
    assert_fits_a_phone(page)
    press(page, "Sign out")

    page.wait_for_url("**/sign-in")
    fill(page, **{"E-mail address": "hanako@fleet.example", "Password": PASSWORD})
    press(page, "Sign in")
    expect(page.get_by_role("alert")).to_have_text("The e-mail address or the password is wrong.")
    assert "401" in errors.pop()
    press(page, "Forgotten your password?")
    expect(page.get_by_role("status")).to_contain_text("on its way")
    assert_fits_a_phone(page)
    fill(page, Password=PASSWORD[::-1])
    press(page, "Sign in")
    expect(page.locator(".visitor")).to_contain_text(NAME)
    assert mailbox.messages[-1]["Subject"] == "Your cellfleet password"

    page.goto(f"/sign-in#key={ADMIN_KEY}&next=/admin")
    row = page.locator("#people tr", has_text=NAME)
    press(row, "Change")
    page.locator("#person").get_by_label("south").check()
    press(page, "Save")
    expect(row).to_contain_text("north, south")
    press(row, "Remove")
    press(page, "Confirm")
    expect(row).to_have_count(0)
    page.get_by_role("link", name="Changes").click()
    expect(page.locator("#changes li").first).to_contain_text(f"Remove person · {NAME}")
    assert_fits_a_phone(page)
    page.get_by_role("searchbox").fill("own password")
    expect(page.locator("#changes li")).to_have_text([re.compile(f"Change own password\\s+By {NAME}")])


def test_the_company_sign_in_refuses_a_stranger_and_leads_the_invited_to_their_page(page, server, provider, errors):
    invite(server)
    with httpx.Client(trust_env=False, verify=False) as client:
        for name in ("ana", "bo"):
            client.put(f"{provider.url}/users/{name}", json={"email": f"{name}@fleet.example", "email_verified": True})

    def go_as(account):
        page.goto("/account")
        press(page, "Continue with your company account")
        page.get_by_label("Account", exact=True).fill(account)
        page.keyboard.press("Enter")

    go_as("bo")
    expect(page.locator("#company .problem")).to_have_text("Nobody has invited bo@fleet.example; ask an admin.")
    assert "403" in errors.pop()
    go_as("ana")
    expect(page.locator("main")).to_contain_text("As ana@fleet.example")
    errors[:] = [error for error in errors if not error.startswith(f"a request left the server: {provider.url}/")]


def test_each_kind_of_notification_is_added_tested_changed_and_deleted(page, server, mailbox, receiver):
    server.enrol(fleet="north")
    page.goto(f"/sign-in#key={ADMIN_KEY}&next=/admin/notifications")
    dialog, toast = page.locator("#notify"), page.locator("#toast")

    def send(row, what):
        press(row, what)
        expect(toast).to_contain_text("on its way")
        deliver(server)
        expect(toast).not_to_contain_text("on its way")
        return toast.inner_text()

    for kind in ("Slack", "Teams", "Webhook", "E-mail"):
        press(page, "Add a notification")
        dialog.get_by_role("radio", name=kind).check()
        where = (
            {"To": "a@fleet.example, b@fleet.example"} if kind == "E-mail" else {"Address": f"{receiver.url}/{kind}"}
        )
        fill(dialog, **where, **{"Name, if you like": NAME})
        press(dialog, "Save")
        row = page.locator("#webhooks tr", has_text=f"{kind}: ")
        assert send(row, "Test") == "The test was delivered."
        if kind == "Webhook":
            (_, headers, body), secret = receiver.requests[-1], page.locator("#issued-secret pre").inner_text()
            assert headers["webhook-signature"] == signature(
                secret, headers["webhook-id"], headers["webhook-timestamp"], body
            )
    assert [next(iter(json.loads(body))) for _, _, body in receiver.requests] == ["text", "type", "version"]
    assert "You will get warnings and critical alerts here, for all fleets." in mailbox.text()

    press(row, "Change")
    dialog.get_by_label("Alerts").select_option("critical")
    dialog.get_by_label("Weekly summary").select_option("friday")
    fill(dialog, At_this_hour="16")
    assert_fits_a_phone(page)
    press(dialog, "Save")
    expect(row).to_contain_text(re.compile(r"Critical alerts\s+Summary on Fridays at 16:00"))
    (saved,) = (each for each in server.get("/v1/webhooks")["items"] if each["to"])
    assert saved["digest_due_at"].endswith("T10:30:00Z")  # the browser is in India
    mailbox.refusals = {"a@fleet.example": "550 no"}
    assert "refused a@fleet.example" in send(row, "Summary now")
    expect(row).to_contain_text("Trying again")
    assert_fits_a_phone(page)
    press(row, "Delete")
    press(page, "Confirm")
    expect(row).to_have_count(0)


def test_revoking_a_vehicles_password_says_what_is_left_to_do_at_a_broker_of_your_own(page, server):
    pack = server.enrol(id="van-17")
    page.goto(f"/sign-in#key={ADMIN_KEY}&next=/packs/van-17/settings")
    page.wait_for_url(f"{server.url}/packs/van-17/settings")
    for has_own_broker, said in ((False, "Revoked."), (True, "Not yet in effect.")):
        if has_own_broker:
            with server.engine.begin() as connection:
                services.beat(connection, "receiver", "receiver", {})
        page.locator("[data-do=revoke]").click()
        press(page, "Confirm")
        expect(page.locator("#toast")).to_have_text(said)
    expect(page.locator("#credential")).to_contain_text(f"until you remove the user {pack['id']} there")


def test_the_page_for_your_own_dashboards_shows_the_stream_and_gives_the_history(page, server):
    page.goto(f"/sign-in#key={ADMIN_KEY}&next=/admin")
    page.get_by_role("link", name="Dashboards").click()
    expect(page.locator("#connection")).to_have_text("Live")
    expect(page.locator("#arrivals")).to_have_text("No vehicle has reported yet")
    pack = raise_alert(server, vehicle=NAME)
    for words in ("New alert: ", "Health unknown"):
        expect(page.locator("#arrivals li", has_text=words).first).to_contain_text(NAME)
    assert_fits_a_phone(page)
    page.reload()
    expect(page.get_by_label("Fleet", exact=True)).to_have_value("depot")
    with page.expect_download() as download:
        press(page, "Download")
    assert f'"{pack["id"]}","{NAME}"' in download.value.path().read_text(encoding="utf-8")
    recipe = yaml.safe_load(page.locator("#prometheus-recipe pre").inner_text())["scrape_configs"][0]
    scraped = page.request.get(
        f"{recipe['scheme']}://{recipe['static_configs'][0]['targets'][0]}{recipe['metrics_path']}"
    )
    assert f'pack="{pack["id"]}"' in scraped.text()
    page.goto("/ageing")
    with page.expect_download() as from_ageing:
        page.get_by_role("link", name="Download history").click()
    assert from_ageing.value.path().read_bytes() == download.value.path().read_bytes()


def test_a_button_is_not_offered_before_its_script_has_come(page, server):
    def slowly(route):
        page.wait_for_timeout(700)
        route.continue_()

    page.route("**/static/js/pages/admin.js", slowly)
    page.goto(f"/sign-in#key={ADMIN_KEY}&next=/admin")
    press(page, "Invite someone")
    expect(page.locator("#invite")).to_be_visible()
