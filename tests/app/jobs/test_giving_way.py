"""Slow jobs leave a busy worker to its live frames."""

from cellfleet.app import jobs
from cellfleet.app.jobs import ageing, webhooks
from cellfleet.ingest.estimating import worker
from tests.servers import DAY_S


def test_slow_jobs_rest_longer_once_many_packs_send_at_once(backend, monkeypatch):
    def rests_s(packs):
        for _ in range(packs):
            backend.send(backend.enrol(cells=1), {"time": [DAY_S], "current_a": [0], "voltage_v": [[3.7]]})
        backend.worker.drain()
        return [jobs.rest_s(job, 1.0, backend.worker.is_busy()) for job in (ageing, webhooks)]

    monkeypatch.setattr(worker, "_BUSY_PACKS", 3)
    monkeypatch.setattr(worker, "_BUSY_S", 600)
    assert rests_s(2) == [ageing.PERIOD_S, webhooks.PERIOD_S]
    assert rests_s(3) == [60, webhooks.PERIOD_S]
