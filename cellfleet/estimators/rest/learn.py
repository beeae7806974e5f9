"""Learns a cell model's rest priors from the long rests in its logs."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.optimize import least_squares

from cellfleet.estimators.core.samples import Floats, Samples
from cellfleet.estimators.core.spec import Chemistry
from cellfleet.estimators.rest.curve import EARLIEST_S, Curve, decays
from cellfleet.estimators.rest.detection import CEILING_V, GAP_S, quiet_limit_a
from cellfleet.estimators.rest.logged import LoggedRest, final_rest
from cellfleet.estimators.rest.priors import TERMS, RestPriors, RestShape

SHORTEST_REST_S = 3000.0
_FEWEST_BINS = 5
_MOST_FITTED = 200
_MOST_KEPT = 24
_TRUE_REST_C = 0.005  # a steady current above this could be a slow test, which would teach a false tail

_FIT_SHARE = 0.004  # of the whole swing: how closely five exponentials follow a measured rest
_LOG_TAU_SD = 0.4
_TAIL_RATIO = 0.7  # of each amplitude to the one before, where the rest was too short to tell
_COMPARED_AGES_S = np.geomspace(60.0, 6000.0, 9)


def learn_priors(logs: Sequence[Samples], chemistry: Chemistry, capacity_ah: float) -> RestPriors | None:
    """Priors from the rests of 50 minutes or more in screened logs, or None if there is none."""
    lead_acid = chemistry == "lead-acid"
    curves = [rest.curve() for log in logs for rest in long_rests(log, lead_acid, capacity_ah)]
    curves = [curve for curve in curves if len(curve.since(EARLIEST_S).age_s) >= _FEWEST_BINS]
    shapes = [fit_shape(curve, lead_acid) for curve in curves[:: 1 + len(curves) // _MOST_FITTED]]
    shapes = [shape for shape in shapes if not (lead_acid and (shape.ocv_v or 0.0) > CEILING_V)]
    return choose_shapes(shapes, _MOST_KEPT) if shapes else None


def long_rests(log: Samples, lead_acid: bool, capacity_ah: float) -> Iterator[LoggedRest]:
    """The long rests whose beginning was logged. A pack's cells take turns to stand for it."""
    log = log[np.flatnonzero(~np.isnan(log.current_a).any(axis=1))]
    quiet = np.abs(log.current_a).max(axis=1) <= quiet_limit_a(capacity_ah, lead_acid)
    edges = np.flatnonzero(np.diff(quiet, prepend=False, append=False)).reshape(-1, 2)
    long = (edges[:, 0] > 0) & (log.time_s[edges[:, 1] - 1] - log.time_s[edges[:, 0]] >= SHORTEST_REST_S)
    for turn, (first, end) in enumerate(edges[long]):
        # Slow logging late in a rest is harmless, but a gap longer than the rest so far may hide a load.
        time_s = log.time_s[first - 1 : end]
        gaps = np.flatnonzero(np.diff(time_s) > np.maximum(GAP_S, time_s[:-1] - time_s[0]))
        # The last row is left out, since some loggers show the next load in the voltage before the current.
        stretch = log[first - 1 : first + gaps[0] if len(gaps) else end - 1]
        if np.abs(np.median(stretch.current_a[-5:])) <= _TRUE_REST_C * capacity_ah and len(stretch) > 1:
            rest = final_rest(stretch, turn % log.cells, lead_acid, capacity_ah)
            if rest is not None and rest.unseen_s <= GAP_S and rest.since_start_s[-1] >= SHORTEST_REST_S:
                yield rest


def fit_shape(curve: Curve, lead_acid: bool) -> RestShape:
    """Fit five exponentials to one cell's long rest, leaning on a smooth spectrum where it shows nothing."""
    curve = curve.since(EARLIEST_S)
    voltage_v = curve.voltage_v
    swing_v = max(float(np.ptp(voltage_v)), 1e-4)
    noise_v = np.hypot(_FIT_SHARE * swing_v, (3e-3 if lead_acid else 1e-4) / np.sqrt(curve.count))
    usual_s = np.geomspace(30.0, 100_000.0 if lead_acid else 30_000.0, TERMS)
    smoothness = np.eye(TERMS - 1, TERMS + 1, 1) - _TAIL_RATIO * np.eye(TERMS - 1, TERMS + 1)
    smoothness /= swing_v * np.array([0.3, 0.3, 0.15, 0.05])[:, None]
    wanted = np.concatenate([voltage_v / noise_v, np.zeros(TERMS - 1)])

    def solve(log_stretch: Floats) -> tuple[Floats, Floats]:
        terms = np.column_stack([decays(curve.age_s, usual_s * np.exp(log_stretch)), np.ones(len(voltage_v))])
        design = np.vstack([terms / noise_v[:, None], smoothness])
        linear = np.linalg.lstsq(design, wanted)[0]
        return linear, np.concatenate([design @ linear - wanted, log_stretch / _LOG_TAU_SD])

    log_stretch = least_squares(lambda x: solve(x)[1], np.zeros(TERMS), bounds=(-2, 2), ftol=1e-3).x
    *amplitudes_v, ocv_v = solve(log_stretch)[0].round(6).tolist()
    return RestShape(
        time_constants_s=(usual_s * np.exp(log_stretch)).round(1).tolist(),
        amplitudes_v=tuple(amplitudes_v),
        ocv_v=ocv_v,
        temperature_c=None if np.isnan(curve.temperature_c) else round(curve.temperature_c, 1),
        seen_from_s=round(curve.age_s[0], 1),
        seen_to_s=round(curve.age_s[-1], 1),
    )


def choose_shapes(shapes: Sequence[RestShape], most: int) -> RestPriors:
    """Keep one shape of each kind, so that a rest that was repeated often does not crowd out the others."""
    if len(shapes) <= most:
        return RestPriors(shapes=tuple(shapes))
    traits = np.array([_traits(shape) for shape in shapes])
    kinds = fcluster(linkage(traits, "ward"), most, "maxclust")
    chosen = []
    for kind in np.unique(kinds):
        members = np.flatnonzero(kinds == kind)
        distance = np.square(traits[members] - traits[members].mean(axis=0)).sum(axis=1)
        chosen.append(shapes[members[distance.argmin()]])
    return RestPriors(shapes=tuple(chosen))


def _traits(shape: RestShape) -> Floats:
    """Form, size, temperature and voltage, each in units of a difference that matters."""
    steps_v = np.diff(decays(_COMPARED_AGES_S, np.array(shape.time_constants_s)) @ shape.amplitudes_v)
    size_v = np.abs(steps_v).sum() + 1e-6
    temperature_c = 25.0 if shape.temperature_c is None else shape.temperature_c
    return np.array([*(steps_v / size_v / 0.05), np.log(size_v), temperature_c / 20, (shape.ocv_v or 0.0) / 0.4])
