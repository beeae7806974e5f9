"""What flowed between two samples. The fast filter and the summaries of swings count by the same rules."""

from cellfleet.estimators.core.compiled import inlined

LONGEST_STEP_S = 1200.0
SHORTEST_GAP_S, GAP_STEPS = 60.0, 8.0
AVERAGED_STEP_S = 1.0  # a current stands for this long; the rest of a step went unsampled
PARKED_RATE_C = 0.08  # what a vehicle draws while it wakes or falls asleep
_SPOT_ERROR = 0.45  # the variance of an unsampled step's mean current, over that of the steps between readings
# Loggers quicker than this average over their step. It is no whole millisecond, so a time's rounding never decides.
_SLOW_STEP_S = 15.0005
_STEEPEST_TAPER = 2.5  # a larger fall in one step is a charger that switched off


@inlined
def is_gap(step_s: float, usual_step_s: float) -> bool:
    return step_s > min(max(GAP_STEPS * usual_step_s, SHORTEST_GAP_S), LONGEST_STEP_S)


@inlined
def counted_current(now: float, before: float, step_s: float) -> float:
    """A charge that tapers between slow samples was stronger during the step than at its end."""
    tapering = (step_s > _SLOW_STEP_S) & (now > 0) & (now < before) & (before < _STEEPEST_TAPER * now)
    return (now + before) / 2 if tapering else now


@inlined
def miscount(restlessness: float, step_s: float) -> float:
    """The variance of one step's charge, in hours times the current, given the mean square of the current's steps."""
    return _SPOT_ERROR * restlessness * (max(step_s - AVERAGED_STEP_S, 0.0) / 3600) ** 2
