"""What the filter assumes of sensors, models and ageing, for every chemistry.

A drift is a standard deviation per √(SOC moved). Rates are C-rates of today's capacity.
"""

# A cell of which nothing has been seen
CAPACITY_SD = 0.2
AGED_RESISTANCE_SD = 0.3
AGEING_CORRELATION = 0.75  # of lost capacity and gained resistance
SLOW_SCALE_SD = 0.15  # of diffusion against the fast resistances
UNRATED_SD = 8.0
UNRATED_FREEDOM = 4.0
COLD_SD = 0.35  # of the resistance's change over 25 K

# Sensors
VOLTAGE_NOISE_V = 0.002
LARGEST_NOISE_V = 0.1
OUTLIER_SD = 4.0
OFFSET_SD_C = 0.012
OFFSET_MEMORY_S = 60 * 86400.0
COUNTING_DRIFT = 0.002
CHARGING_DRIFT = 0.015  # not all that goes in comes out, and capacity is what comes out
AVERAGED_STEP_S = 1.0  # a current stands for this long; the rest of a step went unsampled
SLOW_STEP_S = 15.0005
RESTLESS_MEMORY_S = 30.0
SPOT_ERROR = 0.3  # the variance of an unsampled step's mean current, over that of the steps between readings
SPOT_BIAS = 0.5  # per hour², the part of that which persists like an offset

# The voltage model's errors
WINDOW_S = 10.0
NOISE_SMOOTHING = 0.1
NOISE_WEIGHT = 2.0  # of the measured scatter
LOAD_WEIGHT = 5.0  # under load, many windows in a row share one error
BEND_WEIGHT = 3.0  # of the OCV curve's departure from its tangent
SLOPE_REACH = 0.01
SLOPE_REACH_SD = 1.5
OCV_ERROR_SPAN = 0.2  # the SOC over which an error of the curve persists
OCV_ERROR_MEMORY_S = 10 * 86400.0
LOAD_ERROR_MEMORY_S = 1200.0
LOAD_MEMORY_S = 120.0
FAST_SCALE_DRIFT = 0.3
SLOW_SCALE_DRIFT = 0.2
BRANCH_DRIFT = 0.2
STRAINED_SD = 3.0
STRAIN_DRIFT = 0.05  # per √hour

# Ageing
CYCLE_AGEING = 0.003
CALENDAR_AGEING = 0.0001  # per √hour
FIRST_LOSS_SD = 0.015  # of lost lithium, during the first drive
LATER_LOSS_SD = 0.03  # and how much more is allowed over the next few cycles
LATER_LOSS_SOC = 4.0
LOSS_DRIFT = 0.003
USUAL_LOSS_SHARE = 0.3  # a model with less, such as LFP with its flat cathode, has all of these smaller
WIDEST_LOSS_SD = 0.04
KNEE_SOC = 0.35
KNEE_DRIFT = 0.02
RESISTANCE_PER_FADE = 1.3
LOSS_PER_RESISTANCE = 0.4

# Landmarks
ZERO_READING_C = 0.002
ZERO_READING_S = 20.0
FULL_SD = 0.005
EMPTY_SD = 0.003
LANDMARK_OUTLIER_SD = 10.0

# Gaps, and joining a drive
SHORTEST_GAP_S = 60.0
GAP_STEPS = 8.0
LONGEST_STEP_S = 1200.0
UNSEEN_RATE_C = 0.7
HIDDEN_V = 0.004  # a change that cannot be told from none
PARKED_SD = 2.5
PARKED_RATE_C = 0.08
PARKED_RATE_SD_C = 0.1
EARLIER_RATE_SD_C = 0.5
EARLIER_SHARE = 0.4  # of the first sample's current
FULL_ODDS = 0.3  # that unseen time ends with a full cell
WIDEN = 9.0  # the variance of a first guess
JOIN_LEFT = 0.25  # of the 120 s pair's memory, when the load since joining is taken as typical
JOIN_SHARE = 0.8
JOIN_DOUBT = 0.3
REJOIN_SD = 0.15

# Resistance
RLS_DRIFT = 0.012
RLS_SHARED_S = 60.0
RLS_LEAST_STEP_C = 0.05
RLS_LONGEST_S = 90.0
IN_STEP_CORRELATION = 0.85

# Error bars, beyond the filters' own covariances
SWING_MEMORY_S = 2 * 86400.0
SWING_ERROR = 0.007  # of SOC, between the ends of a swing
WIDE_SWING = 0.5
SCATTER_MEMORY_SOC = 4.0
LARGEST_WOBBLE = 0.02
AGED_CAPACITY_SD = 0.02  # per unit of fade
RESISTANCE_FLOOR = 0.03
UNTIMED_FLOOR = 0.15
KNOWN_CAPACITY_SD = 0.04
KNOWN_RESISTANCE_SD = 0.08
