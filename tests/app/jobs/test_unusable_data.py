from cellfleet.app.jobs import unusable_data
from cellfleet.store import set_aside
from tests.drives import days_of_use


def test_one_wrong_topic_alerts_on_a_pack_that_used_to_work(backend):
    pack = backend.enrol()
    backend.send(pack, days_of_use(2)[:20])
    backend.settle(pack)
    refusal = set_aside.Refusal("depot", pack["id"], "cellfleet", "wrong-topic", "wrong_topic", "not its topic", b"")
    with backend.engine.begin() as connection:
        set_aside.add(connection, refusal)
    unusable_data.run(backend.engine, backend.settings)
    assert [alert["kind"] for alert in backend.get("/v1/alerts")["items"]] == ["unusable_data"]
