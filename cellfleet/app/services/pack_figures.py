"""A pack's newest figures in one flat item, for dashboards that are not ours."""

from typing import Any

import numpy as np

from cellfleet.app.services import cell_states, latest_states, pack_history
from cellfleet.estimators.core.contract import Evidence
from cellfleet.store.latest import Latest
from cellfleet.store.packs import Pack


def of_pack(pack: Pack, newest: Latest | None) -> dict[str, Any]:
    """Its summary, and the health of its weakest cell. A figure that is not known is NaN, null or left out."""
    summary = latest_states.summary(pack, newest)
    if newest is None or not summary:
        reason = Evidence.JUST_FITTED.reason if newest else "there are no estimates yet"
        return {"time": None, "soc": None, "soh_c": None, "soh_c_unknown": reason}
    health = pack_history.health(pack_history.as_row(newest).values)
    figures = {name: health[name] for name in ("soh_c", "soh_c_sd", "soh_c_evidence")}
    # The summary's energies rest on an assumed capacity until one is measured. Nothing would say so in a plot.
    figures["full_energy_wh"], figures["new_energy_wh"] = np.array(pack_history.energies_wh(pack, newest))[:, None]
    return summary | cell_states.items({}, figures, beliefs=True)[0]
