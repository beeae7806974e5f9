import numpy as np
from fastapi.testclient import TestClient
from pypdfium2 import PdfDocument

from cellfleet.estimators.core.contract import Estimates
from cellfleet.estimators.monitors.alarms.episodes import Episode
from cellfleet.estimators.monitors.alarms.kinds import TITLES, Finding
from cellfleet.store import alerts
from tests.app.ageing_fleet import NOW_S, aged, claims, years_ago
from tests.drives import days_of_use


def pages_of(answer):
    assert (answer.status_code, answer.headers["content-type"]) == (200, "application/pdf"), answer.text
    return [" ".join(page.get_textpage().get_text_range().split()) for page in PdfDocument(answer.content)]


def certificate(backend, pack):
    return pages_of(backend.http.get(f"/v1/packs/{pack['id']}/certificate.pdf"))


def test_it_gives_health_and_energy_with_their_ranges_under_any_name(backend):
    terms = {"in_service": years_ago(3), "odometer_km": 81_000, "warranty_years": 8}
    first, second = certificate(backend, aged(backend, claims(0.66, 0.05, 2), name="配送車 7", **terms))
    for expected in ("配送車 7", "66 % of new. Very likely 64 to 68 %", "488.4 Wh of 740.0 Wh new", "81,000 km"):
        assert expected in first
    assert "The weakest is cell 2" in first and "The health is surely below that" in first
    assert "The vehicle's own unit made" in second and "What this does not prove" in second


def test_it_claims_nothing_that_the_data_does_not_show(backend):
    pack = backend.enrol()
    assert "Health Not known" in certificate(backend, pack)[0]
    samples = days_of_use(1)[:40]
    samples.temperature_c[:] = np.nan
    backend.send(pack, samples)
    backend.settle(pack)
    text = " ".join(certificate(backend, pack))
    assert "Health Not known" in text and "Drive below 20 %" in text and "Time above 45 °C not measured" in text


def test_half_way_through_a_recompute_it_does_not_vouch_for_the_past(backend):
    pack = backend.enrol()
    backend.send(pack, days_of_use(2))
    backend.settle(pack)
    assert "Time above 45 °C none seen" in " ".join(certificate(backend, pack))
    backend.http.post(f"/v1/packs/{pack['id']}/recompute").raise_for_status()
    text = " ".join(certificate(backend, pack))
    assert "Provisional" in text and "none seen" not in text


def test_the_largest_and_most_troubled_pack_fits_two_pages(backend):
    pack = backend.enrol(cells=1000, name="W" * 200, vehicle="W" * 200, type="W" * 100, warranty_km=1e5)
    told = claims(0.8, 0.05, 2, end_s=NOW_S - 1e7)
    backend.send(pack, Estimates(told.time_s, {name: np.tile(values, 250) for name, values in told.values.items()}))
    backend.send(pack, {"time": [NOW_S - 2e8], "current_a": [0], "voltage_v": [[3.7] * 1000]})
    backend.settle(pack)
    with backend.engine.begin() as connection:
        for kind in TITLES:
            for ended_s in (None, NOW_S):
                finding = Finding(severity="critical", message="long " * 100)
                alerts.add(connection, pack["id"], Episode(kind, 0, NOW_S, ended_s, finding))
    first, second = certificate(backend, pack)
    assert f"{len(TITLES)} open warnings" in first and "thermal runaway" in second


def test_a_link_shows_one_days_certificate_to_anyone_until_it_is_revoked(backend):
    pack, other, stranger = aged(backend, claims(0.9)), backend.enrol(), TestClient(backend.app)
    path = f"/v1/packs/{pack['id']}/certificate-links"
    link = backend.http.post(path, json={"note": "for the dealer"}).json()
    backend.send(pack, claims(0.8, end_s=NOW_S + 40))
    backend.settle(pack)
    shown = stranger.get(link["url"])
    assert "90 % of new" in pages_of(shown)[0] and "dealer" not in " ".join(pages_of(shown))
    assert not shown.cookies and stranger.get(link["url"][:-1]).status_code == 404
    token = link["url"].rpartition("/")[2]
    assert stranger.get(f"/v1/packs/{pack['id']}", headers={"Authorization": f"Bearer {token}"}).status_code == 401
    assert token not in backend.http.get(path).text

    assert backend.http.delete(f"/v1/packs/{other['id']}/certificate-links/{link['id']}").status_code == 404
    assert stranger.get(link["url"]).status_code == 200
    assert backend.http.delete(f"{path}/{link['id']}").status_code == 204
    assert stranger.get(link["url"]).status_code == 404 and backend.get(path)["items"][0]["revoked_at"]
