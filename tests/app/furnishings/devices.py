from tests.app.furnished import FLEET, MARK

OPEN_ROUTES = {("post", "/v1/feed-messages")}  # it takes a feed's password; test_feeds.py tries that guard


def furnish(backend, things):
    mapping = {"battery_path": "vin", "signals": [{"quantity": "pack_voltage_v", "path": MARK}]}
    feed = backend.http.post(f"/v1/fleets/{FLEET}/feeds", json={"mapping": mapping}).json()
    headers = {"Authorization": f"Bearer {feed['mqtt']['password']}"}
    backend.http.post("/v1/feed-messages", json={"vin": f"{MARK}-vin", MARK: 371.5}, headers=headers).raise_for_status()
    backend.http.put(f"/v1/packs/{things['/v1/packs/']['id']}/device", json={"mapping": mapping}).raise_for_status()
    return {
        "/v1/fleets/{id}/feeds": {"id": FLEET, "feed": feed["id"]},
        "/v1/waiting-vehicles/": {"id": backend.get("/v1/waiting-vehicles")["items"][0]["id"]},
    }
