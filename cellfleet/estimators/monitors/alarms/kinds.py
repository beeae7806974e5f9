"""The kinds of alert, and the event by which a monitor says how one stands."""

from typing import Annotated, Literal, TypeAlias, get_args

from pydantic import Field

from cellfleet.estimators.core.contract import Event
from cellfleet.estimators.core.spec import MAX_CELLS, MAX_PROBES, Checked

Severity: TypeAlias = Literal["info", "warning", "critical"]
SEVERITIES: tuple[Severity, ...] = get_args(Severity)

# These follow from a pack's samples alone, so a recompute finds them again.
MonitoredKind: TypeAlias = Literal[
    "thermal_runaway",
    "over_voltage",
    "under_voltage",
    "over_temperature",
    "cold_charging",
    "hot_spot",
    "weak_cell",
    "self_discharge",
    "high_resistance",
    "imbalance",
    "sense_wire",
    "sensor_fault",
    "may_not_start",
    "wrong_chemistry",
]
Kind: TypeAlias = Literal[
    MonitoredKind, "silent", "wrong_battery_type", "battery_swapped", "unusable_data", "gauge_drift", "worn"
]
MONITORED_KINDS: tuple[Kind, ...] = get_args(MonitoredKind)

ALARM_EVENT = "alarm"
# A monitor that starts afresh will never close what an earlier one opened.
RESET_EVENT = "alarms_reset"

TITLES: dict[Kind, str] = {
    "thermal_runaway": "Fire risk: thermal runaway",
    "over_voltage": "Voltage too high",
    "under_voltage": "Voltage too low",
    "over_temperature": "Too hot",
    "cold_charging": "Charging while too cold",
    "hot_spot": "Hot spot",
    "weak_cell": "Weak cell",
    "self_discharge": "Cell losing charge by itself",
    "high_resistance": "High resistance",
    "imbalance": "Cells out of balance",
    "sense_wire": "Loose sensor wire",
    "sensor_fault": "Sensor fault",
    "may_not_start": "May not start",
    "wrong_chemistry": "Wrong chemistry set",
    "silent": "Silent vehicle",
    "wrong_battery_type": "Wrong battery type",
    "battery_swapped": "Battery swapped",
    "unusable_data": "Unusable data",
    "gauge_drift": "Vehicle's gauge disagrees",
    "worn": "Worn battery",
}
ADVICE: dict[Kind, str] = {
    "thermal_runaway": "Get people away from the vehicle, stop any charging, and call the fire service.",
    "over_voltage": "Stop charging. Check the charger's limit, and that the pack has the right cell model.",
    "under_voltage": "Recharge soon, and have a deeply discharged cell tested before further use.",
    "over_temperature": "Let the pack cool before it is charged or driven, and check its cooling.",
    "cold_charging": "Warm the pack first or charge more slowly, and check its heater.",
    "hot_spot": "Look for a loose connection or blocked cooling near this probe.",
    "weak_cell": "Balance the pack. If the cell falls behind again, test its capacity.",
    "self_discharge": "Have the cell tested soon: a leak can be the start of an internal short circuit.",
    "high_resistance": "Check the cell's connections, then give it a pulse test.",
    "imbalance": "Charge fully and leave the vehicle plugged in, so that the pack can balance.",
    "sense_wire": "Repair the sense wire between the two cells. Until then neither is watched.",
    "sensor_fault": "Check the sensor, its wiring and the logger's settings.",
    "may_not_start": "Charge the battery, and replace it if that does not help.",
    "wrong_chemistry": "Look up the cells' chemistry, and give the pack that model. Its history is then recomputed.",
    "silent": "Check that the vehicle's unit has power and a connection.",
    "wrong_battery_type": "Look at the battery's label, and fit a start-stop battery if it is not one.",
    "battery_swapped": "If it was replaced, record that, so that the new battery starts its own history.",
    "unusable_data": (
        "Open the pack's Data page, mend the cause, then retry what was set aside or take back what is wrong."
    ),
    "gauge_drift": (
        "Charge the pack fully and let it rest. If the two still differ, check the pack's rating and chemistry here, "
        "then have the vehicle's gauge recalibrated."
    ),
    "worn": "Plan its replacement, or move it to shorter routes. If it is under warranty, claim with its certificate.",
}

_Text: TypeAlias = Annotated[str, Field(max_length=500, pattern=r"^[^\x00-\x1f]*$")]
_Cell: TypeAlias = Annotated[int, Field(ge=1, le=MAX_CELLS)]
Facts: TypeAlias = dict[_Text, bool | int | float | _Text | Annotated[list[int], Field(max_length=MAX_PROBES)] | None]


class Finding(Checked):
    """What is wrong. The bounds are for vehicles in on-board mode, which send their own."""

    severity: Severity
    message: _Text
    cell: _Cell | None = None
    cells: list[_Cell] = Field([], max_length=MAX_CELLS)
    evidence: Facts = Field({}, max_length=20)


class Alarm(Checked):
    """From this event on, one of a pack's alarms stands so."""

    kind: MonitoredKind
    channel: int = Field(ge=0, le=2 * MAX_CELLS)  # tells apart the alarms of one kind
    finding: Finding | None  # None: it has closed
    since_s: float = Field(ge=-1e11, le=1e11)  # when the finding was first seen, or last before closing

    def event(self, time_s: float) -> Event:
        return Event(ALARM_EVENT, time_s, self.model_dump())
