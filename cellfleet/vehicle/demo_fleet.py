"""The fleet that `cellfleet demo` shows: thirteen vehicles, some aged and a few faulty."""

from dataclasses import replace
from datetime import date, timedelta

from cellfleet.vehicle.fleet import SimulatedPack
from cellfleet.vehicle.plant import BatteryDesign, Climate, Fault, PackDesign, Routine, Sensors

DEMO_FLEET = "demo"
DEMO_DAYS = 90

_MILD = Climate(17, yearly_swing_k=6)
_SENSORS = Sensors(sample_s=15)

_CAR = PackDesign("nmc", 96, 66, sensors=_SENSORS, climate=_MILD)
_VAN = PackDesign("lfp", 32, 200, sensors=_SENSORS, climate=_MILD)
_HYBRID = PackDesign("nmc", 24, 37, sensors=_SENSORS, climate=_MILD)
_SCOOTER = PackDesign("nmc", 14, 40, sensors=_SENSORS, climate=_MILD)
_HOT_SCOOTER = replace(_SCOOTER, climate=Climate(28, yearly_swing_k=3))
_STARTER = BatteryDesign(sample_s=15, climate=_MILD)

# Short trips, days off and sparse rows while charging let two cores estimate all the history in about a minute.
_ERRANDS = Routine(trip_s=1300, highway_share=0.6, idle_share=0.25, charging_sample_s=90, awake_s=420)
_COMMUTE = replace(_ERRANDS, trip_s=1500)
_DELIVERIES = replace(_ERRANDS, trip_s=2000, last_hour=13, highway_share=0.75, full_charge_share=1)
_RUSH = replace(_ERRANDS, charge_rate_c=0.8, charge_to_soc=0.97, charge_below_soc=0.6, charging_sample_s=60)

# A vehicle that goes low once tells on its siblings too.
_LOW_DAYS = {"car-02": 40, "van-02": 55, "hybrid-01": 30, "scooter-01": 60, "scooter-04": 20}
_TOTALS_ONLY = ("van-01",)


def _vehicle(
    name: str, seed: int, hour: float, routine: Routine, *batteries: tuple[PackDesign | BatteryDesign, list[Fault]]
) -> list[SimulatedPack]:
    return [
        SimulatedPack(
            *(name, name, design, routine, tuple(faults), seed, hour),
            type=name.partition("-")[0],
            low_day=_LOW_DAYS.get(name),
            totals_only=name in _TOTALS_ONLY,
        )
        if isinstance(design, PackDesign)
        else SimulatedPack(f"{name}-12v", name, design, routine, tuple(faults), seed, hour)
        for design, faults in batteries
    ]


def _aged(design: PackDesign, lowest: float, highest: float, ageing_rate: float = 1.0) -> PackDesign:
    return replace(design, soh_c=(lowest, highest), ageing_rate=(0.8 * ageing_rate, 1.2 * ageing_rate))


# The hours put a few vehicles on the road as the history ends, and some at work at any time of day.
DEMO_PACKS = (
    *_vehicle("car-01", 14, 17.2, _COMMUTE, (_aged(_CAR, 0.69, 0.76, 2), [])),
    *_vehicle("car-02", 15, 16.6, _COMMUTE, (_aged(_CAR, 0.9, 0.94, 2), [Fault("weak-cell", 41)])),
    *_vehicle("van-01", 16, 7.1, _DELIVERIES, (_aged(_VAN, 0.97, 0.99), [])),
    *_vehicle("van-02", 17, 13.0, _DELIVERIES, (_aged(_VAN, 0.82, 0.88, 3), [])),
    *_vehicle("van-03", 18, 5.0, _DELIVERIES, (_aged(_VAN, 0.91, 0.94), [Fault("hot-cell", 18, day=70)])),
    *_vehicle("hybrid-01", 6, 7.15, _ERRANDS, (_aged(_HYBRID, 0.94, 0.97), []), (_STARTER, [])),
    *_vehicle(
        "hybrid-02",
        7,
        3.0,
        _ERRANDS,
        (_aged(_HYBRID, 0.8, 0.86, 3), [Fault("high-resistance", 9, day=30)]),
        (replace(_STARTER, soh_c=0.97), [Fault("weak-battery", size=0.58, day=40)]),
    ),
    *_vehicle("scooter-01", 8, 17.0, _ERRANDS, (_aged(_SCOOTER, 0.86, 0.9, 6), [])),
    *_vehicle("scooter-02", 9, 1.0, _ERRANDS, (_aged(_SCOOTER, 0.92, 0.95), [Fault("self-discharge", 5, day=55)])),
    *_vehicle("scooter-03", 10, 22.0, _ERRANDS, (_aged(_SCOOTER, 0.76, 0.84, 2), [Fault("sense-wire", 11, day=86)])),
    *_vehicle("scooter-04", 13, 11.0, _RUSH, (_aged(_HOT_SCOOTER, 0.6, 0.65, 3), [])),
    *_vehicle("taxi-01", 11, 17.2, _ERRANDS, (replace(_STARTER, soh_c=0.95), [Fault("wrong-type", day=75)])),
    *_vehicle("taxi-02", 12, 9.0, _ERRANDS, (replace(_STARTER, case_width_mm=129), [])),
)

# Years in service and kilometres, as the history ends.
_SERVED = {
    "car-01": (6.5, 128_000),
    "car-02": (2.5, 61_000),
    "van-01": (0.9, 24_000),
    "van-02": (3.0, 112_000),
    "van-03": (3.2, 83_000),
    "hybrid-01": (2.1, 33_000),
    "hybrid-02": (5.6, 97_000),
    "scooter-01": (1.3, 19_000),
    "scooter-02": (2.6, 17_000),
    "scooter-03": (4.8, 41_000),
    "scooter-04": (2.2, 38_000),
}
_WARRANTIES = {"car": (8, 160_000), "van": (8, 200_000), "hybrid": (8, 160_000), "scooter": (3, 50_000)}


def service_of(pack_id: str, today: date) -> dict[str, object]:
    """What the owner of a demo pack has entered of its age and warranty. Nothing, for a 12 V battery."""
    if pack_id not in _SERVED:
        return {}
    (years, km), (warranty_years, warranty_km) = _SERVED[pack_id], _WARRANTIES[pack_id.partition("-")[0]]
    in_service = today - timedelta(days=round(365.25 * years))
    return {
        "in_service": in_service.isoformat(),
        "odometer_km": km,
        "warranty_years": warranty_years,
        "warranty_km": warranty_km,
    }
