"""The monitors that the backend runs beside each pack's estimator."""

from cellfleet.estimators.alarms.monitor import AlarmMonitor
from cellfleet.estimators.contract import Monitor
from cellfleet.estimators.models import CellModel
from cellfleet.estimators.quality import QualityMonitor
from cellfleet.estimators.spec import PackSpec
from cellfleet.estimators.usage import UsageMonitor


def monitors_for(model: CellModel, spec: PackSpec) -> dict[str, Monitor]:
    return {
        "quality": QualityMonitor(model, spec),
        "usage": UsageMonitor(model, spec),
        "alarms": AlarmMonitor(model, spec),
    }
