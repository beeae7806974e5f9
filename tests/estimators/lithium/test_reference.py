import numpy as np

from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.health.population import population_of
from cellfleet.estimators.lithium import LithiumFilter, builtin
from cellfleet.estimators.lithium.layout import BLOCK, PACK, SOC
from cellfleet.vehicle.plant import Sensors
from tests.estimators.lithium.reference import Reference, unpack
from tests.estimators.lithium.support import RATED_AH, plant


def test_the_kernel_agrees_with_a_plain_filterpy_ekf():
    rates = np.repeat(np.random.default_rng(0).normal(-0.5, 0.6, 430), 7)[:3001]
    log = plant(cells=1, soc=0.75, soh_c=(0.85, 0.85), sensors=Sensors(sample_s=1)).run(RATED_AH * rates).samples
    model, silent = builtin("nmc"), np.zeros(len(log), bool)
    estimator = LithiumFilter(model, PackSpec(cells=1, capacity_ah=RATED_AH))
    state = estimator.start()
    pack = state["pack"].view(PACK)
    pack["cathode_v"], pack["anode_v"] = population_of(model).electrodes_v
    blocks = state["blocks"].view(BLOCK)
    blocks["cathode_stretch"], blocks["anode_stretch"] = 0.9, 0.95
    estimator.advance(state, log[:301], silent[:301])
    assert state["pack"].view(PACK)["window_s"] == 0

    reference = Reference(model, state)
    for start in range(301, len(log), 10):
        window = log[start : start + 10]
        estimator.advance(state, window, silent[:10])
        reference.take_window(window.current_a[:, 0] / RATED_AH, window.voltage_v[:, 0], window.temperature_c[0, 0])
        mean, covariance = unpack(state)
        np.testing.assert_allclose(mean, reference.ekf.x, rtol=1e-6, atol=1e-8)
        np.testing.assert_allclose(covariance, reference.ekf.P, rtol=1e-6, atol=1e-10)
    assert mean[SOC] < 0.35  # so the anode's knee took part
