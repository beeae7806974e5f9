"""What the fast filter assumes of sensors and models, for every chemistry.

A drift is a standard deviation per √(SOC moved). Rates are C-rates of today's capacity.
"""

# A cell of which nothing has been seen
CAPACITY_SD = 0.2
AGED_RESISTANCE_SD = 0.27
AGEING_CORRELATION = 0.75  # of lost capacity and gained resistance
SLOW_SCALE_SD = 0.1  # of diffusion against the fast resistances
UNRATED_SD = 8.0
COLD_SD = 0.35  # of the resistance's change over 25 K

# Sensors
VOLTAGE_NOISE_V = 0.002
LARGEST_NOISE_V = 0.1
OUTLIER_SD = 4.0
OFFSET_SD_C = 0.012
OFFSET_MEMORY_S = 60 * 86400.0
COUNTING_DRIFT = 0.002
CHARGING_DRIFT = 0.01  # not all that goes in comes out, and capacity is what comes out
RESTLESS_MEMORY_S = 30.0
SPOT_STEP_C = 0.015  # a smaller step between spot readings means a steady current
LONE_STEP = 3.0  # a step whose square is more than this many times the usual one is a switch, not a restless load
# The shares that the reading before, and the recent mean, have in what drove each RC pair between spot readings.
SPOT_EARLIER_SHARES = (0.2, 0.3, 0.3, 0.3)
SPOT_USUAL_SHARES = (0.15, 0.4, 0.4, 0.4)
SPOT_SCATTER, HELD_SCATTER = 0.05, 0.025  # the innovation's variance, over that of the fast pairs' steps
RESTLESS_C = 0.1
HOLDING_SMOOTHING = 0.02

# The voltage model's errors
WINDOW_S = 10.0
NOISE_SMOOTHING = 0.1
NOISE_WEIGHT = 3.0  # of the measured scatter
LOAD_WEIGHT = 6.0  # under load, many windows in a row share one error
BEND_WEIGHT = 4.0  # of the OCV curve's departure from its tangent
LARGEST_BEND_V = 0.05
SLOPE_REACH = 0.013
SLOPE_REACH_SD = 1.5
OCV_ERROR_SPAN = 0.25  # the SOC over which an error of the curve persists
OCV_ERROR_MEMORY_S = 10 * 86400.0
LOAD_ERROR_MEMORY_S = 1200.0
LOAD_MEMORY_S = 120.0
FAST_SCALE_DRIFT = 0.3
SLOW_SCALE_DRIFT = 0.15
BRANCH_DRIFT = 0.2
STRAINED_SD = 2.0

# Landmarks
ZERO_READING_C = 0.002
ZERO_READING_S = 20.0
FULL_SD = 0.005

# Gaps, and joining a drive
UNSEEN_RATE_C = 0.7
HIDDEN_V = 0.004  # a change that cannot be told from none
PARKED_SD = 2.5
PARKED_RATE_SD_C = 0.1
EARLIER_RATE_SD_C = 0.6
EARLIER_SHARE = 0.4  # of the first sample's current
FULL_ODDS = 0.3  # that unseen time ends with a full cell
WIDEN = 9.0  # the variance of a first guess
JOIN_LEFT = 0.25  # of the 120 s pair's memory, when the load since joining is taken as typical
JOIN_SHARE = 1.1
JOIN_DOUBT = 0.3
REJOIN_SD = 0.15

# Resistance
RLS_DRIFT = 0.012
RLS_SHARED_S = 60.0
RLS_LEAST_STEP_C = 0.05
RLS_LONGEST_S = 90.0
IN_STEP_CORRELATION = 0.85

# Error bars, beyond the filters' own covariances
RESISTANCE_FLOOR = 0.03
SPOT_FLOOR = 0.1
UNTIMED_FLOOR = 0.15
KNOWN_RESISTANCE_SD = 0.08
