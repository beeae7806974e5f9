"""A fleet that has one of everything, so that a walk over all routes can name real things.

Each file in furnishings/ is found by being there, and may define any of these:

    furnish(backend, things)  makes things in FLEET, with MARK in their names, and returns more of `things`
    BODIES                    {(method, path): function of things}: a request's JSON, in place of its example
    QUERIES, HEADERS          {(method, path): dict} that a walk must send, such as to make an answer end
    OPEN_ROUTES               {(method, path)} that need no key or session. Their own tests must show what guards them
    VIEWERS_MAY_CHANGE        {(method, path)} that compute an answer, or touch only the caller's own account
    SHARED_ROUTES             {(method, path)} that name something which is no fleet's
    PAGE_ROLES                {path: role} for the pages that a viewer is refused
"""

import importlib
import json
import pkgutil
from pathlib import Path

import numpy as np

from cellfleet.app.api import routes
from cellfleet.estimators.core.samples import Capture, Samples
from cellfleet.store import pack_types
from cellfleet.store.pack_types import Key, NewVersion
from tests.drives import days_of_use

# Part of every name in the fleet, so that any leak of one shows.
MARK = "qzx"
FLEET = f"{MARK}-fleet"


def _furnishings():
    files = sorted(Path(__file__).with_name("furnishings").glob("*.py"))
    return [importlib.import_module(f"tests.app.furnishings.{file.stem}") for file in files]


def declared(name):
    """What all the furnishings say under a name, as one dict. The members of a set become its keys."""
    parts = [getattr(module, name, {}) for module in _furnishings()]
    return {key: part[key] if isinstance(part, dict) else None for part in parts for key in part}


def every_route():
    """As (method, path, route), whether the OpenAPI schema lists it or not."""
    for module in pkgutil.iter_modules(routes.__path__):
        if not module.name.startswith("_"):
            for route in importlib.import_module(f"{routes.__name__}.{module.name}").router.routes:
                yield from ((method.lower(), route.path_format, route) for method in sorted(route.methods))


def furnish(backend):
    """Returns, for the start of each path, the values of its parameters."""
    things = _basics(backend)
    for module in _furnishings():
        for start, values in (module.furnish(backend, things) if hasattr(module, "furnish") else {}).items():
            things[start] = things.get(start, {}) | values
    return things


def _basics(backend):
    own = backend.key("admin", [FLEET])
    key_id = backend.get("/v1/keys")["items"][0]["id"]

    def create(method, path, body):
        answer = backend.http.request(method, path, json=body, headers=own)
        assert answer.is_success, answer.text
        return answer.json()

    create("PUT", f"/v1/models/{MARK}-model", backend.get("/v1/models/nmc"))
    pack = backend.enrol(id=f"{MARK}-pack", fleet=FLEET, model=f"{MARK}-model", type=f"{MARK}-type")
    samples = days_of_use(2)
    burning = Samples(samples.time_s[-1:] + 5, np.zeros((1, 1)), np.full((1, 3), 5.0), np.full((1, 3), 150.0))
    backend.send(pack, samples, burning)
    starter = backend.enrol(id=f"{MARK}-12v", fleet=FLEET, model="lead-acid", cells=1, case_width_mm=173)
    current_a = np.repeat([0.0, -300.0], 500)
    backend.send(starter, Capture(samples.time_s[0], 2000, current_a, 12.6 + 0.008 * current_a))
    refused = backend.http.post(f"/v1/packs/{pack['id']}/telemetry", content=MARK).json()
    log = f"time_s,current_a,cell_1_v,cell_2_v,cell_3_v\n{samples.time_s[0] - 60},0,3.8,3.8,3.8\n"
    upload = backend.http.post(f"/v1/packs/{pack['id']}/logs", content=log, params={"name": MARK}).json()["upload"]
    backend.settle(pack)
    cell_id = backend.get("/v1/reuse-candidates")["items"][0]["cell_id"]
    create("POST", "/v1/reuse-decisions", {"cell_ids": [cell_id], "decision": "hold", "note": MARK})
    test = create("POST", f"/v1/cells/{cell_id}/tests", {"capacity_ah": 45, "note": MARK})
    backend.settle(pack)
    with backend.engine.begin() as connection:
        learned = NewVersion("nmc", 50.0, 1.0, 0, {pack["id"]: 0.0}, json.dumps(backend.get("/v1/models/nmc")))
        pack_types.adopt(connection, Key(FLEET, pack["type"]), learned)
    # No job runs beside the in-process backend, so nothing is ever sent to this address.
    webhook = backend.http.post("/v1/webhooks", json={"url": f"http://127.0.0.1:9/{MARK}", "fleets": [FLEET]}).json()
    return {
        "/v1/packs/": {"id": pack["id"], "upload": upload, "test": test["id"]},
        "/packs/": {"id": pack["id"], "cell": 1},
        "/v1/fleets/": {"id": FLEET, "case_width_mm": 173, "type": pack["type"]},
        "/v1/models/": {"id": f"{MARK}-model"},
        "/v1/cells/": {"cell_id": cell_id},
        "/v1/alerts/": {"id": backend.get("/v1/alerts")["items"][0]["id"]},
        "/v1/set-aside/": {"id": refused["set_aside"]},
        "/v1/keys/": {"id": key_id},
        "/v1/webhooks/": {"id": webhook["id"]},
        "/v1/reuse-policies/": {"name": "default"},
    }


def parameters_of(path, things):
    """A longer start overrides a shorter one."""
    starts = sorted((start for start in things if path.startswith(start)), key=len)
    return {name: value for start in starts for name, value in things[start].items() if f"{{{name}}}" in path}
