"""What a vehicle says of itself, by its names in `Samples.whole`. It is kept and shown, and no estimator reads it."""

VEHICLE_SOC, VEHICLE_SOH = "vehicle_soc", "vehicle_soh"
VEHICLE_CAPACITY, ODOMETER = "vehicle_capacity_ah", "odometer_km"

# The believable range of each. Zero is what most gauges read until they know, and a new pack may beat its rating.
GAUGES = {VEHICLE_SOC: (0.0, 1.05), VEHICLE_SOH: (0.01, 1.3), VEHICLE_CAPACITY: (0.001, 1e5), ODOMETER: (0.1, 3e6)}
