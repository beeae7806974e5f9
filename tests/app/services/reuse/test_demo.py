import threading
from contextlib import closing

from cellfleet.app.services.client import Client
from cellfleet.app.services.reuse.demo import stock_the_shelf
from tests.servers import ADMIN_KEY


def test_the_demos_stock_has_tests_a_set_and_work_left_to_do_however_often_it_starts(server, monkeypatch):
    monkeypatch.setenv("CELLFLEET_ADMIN_KEY", ADMIN_KEY)
    with closing(Client(server.url)) as api:
        for _ in range(2):
            stock_the_shelf(api, "shelf", threading.Event())
    server.settle({"id": "old-van-02"})
    comparison = server.get("/v1/tests", fleet="shelf")["comparison"]
    assert comparison["tests"] == 3 and comparison["compared"] >= 2
    (saved,) = (each for each in server.get("/v1/sets")["items"] if each["fleet"] == "shelf")
    assert saved["usable_low_kwh"] >= 2
    assert server.get("/v1/suggested-tests", fleet="shelf")["items"][0]["pack"] == "old-van-02"
    assert len(server.get("/v1/matched-sets", fleet="shelf", where="stock", volts=48)["items"]) == 1
