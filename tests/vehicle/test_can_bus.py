"""The unit on a live bus."""

import subprocess
import sys
from pathlib import Path

import can
import numpy as np
import pytest

from cellfleet.estimators.chemistries import builtin_model
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import merge
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.tracker import Tracker
from cellfleet.ingest.logs import LogOptions, read_log
from cellfleet.ingest.logs.options import SignalOptions
from cellfleet.vehicle import Unit
from cellfleet.vehicle.can_bus import BusListener
from tests.ingest.logs.can_pack import DBC, OHMS, candump, drive, slopes_ohm
from tests.ingest.logs.sample import assert_same
from tests.ingest.logs.test_can import NUMBERED
from tests.servers import wait_for
from tests.vehicle.rig import TOPIC, StandIn


def through_the_unit(mosquitto, tmp_path, log, dbc, *more):
    flags = ["--spool", tmp_path / "spool", "--mqtt-url", mosquitto.url, "--topic", TOPIC, "--dbc", dbc]
    flags += ["--current", "PackCurrent", "--voltage", "Cell*", *more]
    with StandIn(mosquitto.broker) as backend:
        subprocess.run(
            [sys.executable, Path(__file__).with_name("play_bus.py"), log, "unit", *flags], check=True, timeout=300
        )
        with Unit(tmp_path / "spool", mosquitto.broker, TOPIC) as unit:
            assert unit.flush(60)
    return backend.samples()


def test_a_bus_gives_the_samples_of_its_log(mosquitto, tmp_path):
    (log := tmp_path / "drive.log").write_text(candump(drive()))
    (dbc := tmp_path / "pack.dbc").write_text(DBC, "cp1252")
    assert_same(
        through_the_unit(mosquitto, tmp_path, log, dbc, "--temperature", "Temp*"), read_log(log, LogOptions(dbc=DBC))
    )


def test_a_measured_model_s_shows_each_cells_resistance_from_its_log_and_on_a_bus(data_dir, mosquitto, tmp_path):
    log, dbc = (data_dir / "can/tesla_model_s" / name for name in ("drive_200s.log.gz", "model_s.dbc"))
    tracker = Tracker(builtin_model("nca"), PackSpec(cells=96, capacity_ah=230))
    # Without the probes, the resistance is the cells' as they are, and not referred to 25 °C.
    from_log = read_log(log, LogOptions(dbc=dbc.read_text(), current="PackCurrent", voltage="Cell*"))
    for samples in (from_log, through_the_unit(mosquitto, tmp_path, log, dbc)):
        assert np.trapezoid(samples.current_a[:, 0], samples.time_s) / 3600 == pytest.approx(-2.67, abs=0.02)
        resistance_ohm = tracker.advance(tracker.start(), samples, every_s=0).values["resistance_ohm"][-1]
        assert resistance_ohm.min() > 0.0006 and resistance_ohm.max() < 0.0009


class Adapter(can.BusABC):
    """Counts its time from 0, and fails when its frames run out."""

    def __init__(self, frames):
        super().__init__("adapter")
        self._frames = frames

    def _recv_internal(self, timeout):
        if not self._frames:
            raise can.CanOperationError("unplugged")
        return self._frames.pop(0), False

    def send(self, msg, timeout=None):
        raise AssertionError("the unit only listens")


def test_an_adapter_that_fails_is_opened_again_and_its_own_clock_is_set(caplog):
    frames = drive(60)
    for frame in frames:
        frame.timestamp %= 1000
    halves = [frames[:690], frames[690:]]
    with BusListener(lambda: Adapter(halves.pop(0) if halves else []), SignalOptions(dbc=DBC)) as listener:
        wait_for(lambda: caplog.text.count("unplugged") >= 2)
    samples = merge(listener.take())
    assert np.isfinite(samples.voltage_v).sum() >= 4 * 59 and samples.time_s[0] > 1.7e9
    np.testing.assert_allclose(slopes_ohm(samples), OHMS, rtol=0.1)


@pytest.mark.parametrize(("options", "message"), [({}, "--cells"), ({"cells": 4}, "--where 'Page")])
def test_what_only_a_whole_log_could_show_must_be_said(options, message):
    with pytest.raises(InputError, match=message):
        BusListener(can.Bus, SignalOptions(dbc=NUMBERED, **options))
