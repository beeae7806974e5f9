"""The monitors that the backend runs beside each pack's estimator."""

from cellfleet.estimators.chemistries import CellModel
from cellfleet.estimators.core.contract import Monitor
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.monitors.alarms.monitor import AlarmMonitor
from cellfleet.estimators.monitors.quality import QualityMonitor
from cellfleet.estimators.monitors.usage import UsageMonitor


def monitors_for(model: CellModel, spec: PackSpec) -> dict[str, Monitor]:
    return {
        "quality": QualityMonitor(model, spec),
        "usage": UsageMonitor(model, spec.followed),
        "alarms": AlarmMonitor(model, spec),
    }
