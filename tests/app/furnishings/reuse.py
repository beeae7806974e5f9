"""A retired pack, and a set of its cells."""

from tests.app.furnished import FLEET, MARK
from tests.app.services.reuse.fleet import candidates, pack_with, post

BODIES = {("post", "/v1/sets"): lambda things: {"name": "theirs", "groups": [[things["/v1/sets/"]["free_cell"]]]}}


def furnish(backend, things):
    pack = pack_with(backend, [0.9, 0.9, 0.81], id=f"{MARK}-retired", fleet=FLEET)
    backend.http.put(f"/v1/packs/{pack['id']}/retirement", json={"note": MARK}).raise_for_status()
    kept, free, _ = (item["cell_id"] for item in candidates(backend, pack))
    return {"/v1/sets/": {"id": post(backend, "/v1/sets", name=MARK, groups=[[kept]])["id"], "free_cell": free}}
