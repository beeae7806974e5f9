from tests.app.furnished import MARK

OPEN_ROUTES = {("get", "/certificates/{token}")}


def furnish(backend, things):
    path = f"/v1/packs/{things['/v1/packs/']['id']}/certificate-links"
    return {"/v1/packs/": {"link": backend.http.post(path, json={"note": MARK}).json()["id"]}}
