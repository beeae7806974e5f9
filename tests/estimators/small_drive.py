"""A small made-up drive: a straight OCV line and a resistor. Enough to judge data by, not estimates."""

import numpy as np

from cellfleet.estimators.core.samples import Samples


def small_drive(rows=300, cells=3, start_s=0.0, full_v=4.0, seed=0):
    random = np.random.default_rng(seed)
    current_a = random.uniform(-80, 20, (rows, 1))
    ocv_v = full_v + np.cumsum(current_a, axis=0) * 5 / 3600 / 50 * 0.9
    voltage_v = ocv_v + 0.0015 * current_a + random.normal(0, 0.001, (rows, cells))
    return Samples(start_s + 5.0 * np.arange(rows), current_a, voltage_v, np.full((rows, 2), 25.0)).rounded()


def log_text(samples):
    names = ["time_s", "current_a", *(f"cell_{cell + 1:03}_v" for cell in range(samples.cells))]
    names += [f"temp_{probe + 1}_c" for probe in range(samples.temperature_c.shape[1])]
    rows = np.column_stack([samples.time_s, samples.current_a, samples.voltage_v, samples.temperature_c])
    return "\n".join(",".join(map(str, row)) for row in [names, *rows.tolist()]) + "\n"
