"""With a broker that cellfleet does not run, one of the receivers translates."""

import contextlib
import time

from cellfleet.ingest.translating import translator
from cellfleet.store import services
from tests.ingest.receiving.test_sessions import rig  # noqa: F401
from tests.ingest.translating.stand_ins import connected
from tests.servers import wait_for


def test_retained_messages_are_old_and_two_receivers_store_each_sample_once(rig, monkeypatch):  # noqa: F811
    monkeypatch.setattr(services, "BEAT_S", 0.2)
    monkeypatch.setattr(translator, "_DATABASE_AGAIN_S", 600)
    pack = rig.backend.enrol(source="wican")

    def currents():
        return [item["current_a"] for item in rig.backend.get(f"/v1/packs/{pack['id']}/telemetry")["items"]]

    def publish(device, current_a):
        wait_for(lambda: rig.sql("SELECT holder FROM translator"), 30)
        time.sleep(0.7)
        device.publish(f"{pack['mqtt']['topic_prefix']}/car", f'{{"HV_A": {current_a}, "HV_V": 11.4}}', retain=True)
        wait_for(lambda: current_a in currents(), 30)

    with connected(rig.broker.port) as device, contextlib.ExitStack() as second:
        device.publish(f"{pack['mqtt']['topic_prefix']}/car", '{"HV_A": -99, "HV_V": 11.4}', 1, True).wait_for_publish(
            9
        )
        with rig.running(name="first"):
            time.sleep(0.3)
            assert not rig.sql("SELECT count(*) FROM translator")  # as after a crash, when its holder may yet be back
            monkeypatch.setattr(translator, "_DATABASE_AGAIN_S", 0)
            wait_for(lambda: rig.sql("SELECT holder FROM translator"), 30)
            second.enter_context(rig.running(name="second"))
            publish(device, 1)
        publish(device, 2)
        assert "second" in rig.sql("SELECT holder FROM translator")
    assert currents() == [1, 2]
