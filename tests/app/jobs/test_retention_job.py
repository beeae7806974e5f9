from cellfleet.app.jobs import retention
from cellfleet.estimators.core import checkpoint
from tests.drives import days_of_use


def test_after_an_upgrade_one_run_has_every_silent_pack_rebuilt(backend, monkeypatch):
    packs, samples = [backend.enrol(), backend.enrol()], days_of_use(3)
    for pack in packs:
        for part in (samples[:-5], samples[-5:]):
            backend.send(pack, part)
            backend.settle(pack)
    monkeypatch.setattr(checkpoint, "STATE_VERSION", 99)
    retention.run(backend.engine, backend.settings.model_copy(update={"raw_retention_days": 7}))
    assert [backend.get(f"/v1/packs/{pack['id']}")["frames_pending"] for pack in packs] == [1, 1]
    assert backend.get(f"/v1/packs/{packs[0]['id']}/telemetry", limit=1)["items"]
