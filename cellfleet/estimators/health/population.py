"""What the cells that a model stands for are like, before one of them is seen: new, and as they fade."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from cellfleet.estimators.core.samples import Floats
from cellfleet.estimators.health import electrodes, traits
from cellfleet.estimators.health.errors import Noise
from cellfleet.estimators.health.traits import ANODE_KNOTS, CATHODE_KNOTS, HYSTERESIS_KNOTS, LOAD_KNOTS, TRAITS
from cellfleet.estimators.lithium import tables
from cellfleet.estimators.lithium.ageing import Ageing
from cellfleet.estimators.lithium.model import LithiumModel, builtin

MODES = 32
USED_FADE = 0.14, 0.09  # the mean and sd of -ln(SOH_C): vehicles are met at 87 % or so


class Spread(NamedTuple):
    """Standard deviations of the traits."""

    cathode_stretch: float
    anode_stretch: float
    resistance: float  # of all resistances together
    each_resistance: float
    untested: float
    contact_v: float
    cathode_v: float
    anode_v: float
    knee_soc: float  # how far the steep parts of the curves are displaced
    load: float
    hysteresis: float  # as a share

    def times(self, factor: float) -> "Spread":
        return Spread(*(factor * sd for sd in self))


MAKES = Spread(0.04, 0.08, 0.6, 0.4, 0.02, 0.004, 0.018, 0.008, 0.02, 0.12, 0.6)  # between new cells of one chemistry
AGEING = Spread(0.3, 0.35, 1.2, 0.8, 0.1, 0.004, 0.05, 0.04, 0.05, 0.4, 0.6)  # between their changes, per unit of fade
# Lost lithium leaves the electrodes whole and less used. Both figures are about the mean of the measured types.
_USUAL_STRETCH, _USUAL_GROWTH = (-0.35, -0.35), 1.2
_FITTED_SHARE = 0.25  # of the makes' spread, which a fit to one cell leaves for its siblings
# A fitted curve has its make's own features, so less of their change is left to the tables.
_FITTED_AGEING = AGEING.times(0.5)._replace(cathode_stretch=0.3, anode_stretch=0.35, resistance=0.8)
# Above the knee a cell shows next to nothing of where it ends, unless siblings have shown how their make ages.
_HIDDEN_SD = 0.075
_AT_FULL_SHARE, _FLAT_TOP_V = 0.15, 0.1
# Of an electrode's broad departures, the share in fine ones: a cathode is smooth, and graphite has steps.
_FINE_CATHODE, _FINE_ANODE = 0.15, 0.7
_NEW_SIZE_SD = 0.02  # of new cells about their rating
_TYPICAL_FADES = np.array([[1, 0.17], [0.17, 0.04]])  # the moments of (1, fade) over which modes are ranked


@dataclass(frozen=True, slots=True)
class Population:
    """A cell's traits are (mean + modes · its own scores) at [0], plus its fade times the same at [1]."""

    electrodes_v: Floats  # (2, CURVE_POINTS): the new cathode and anode
    grid: Floats  # the model's surfaces
    limits_v: tuple[float, float] | None  # of a capacity test; None if the tests that it learned from say what that is
    mean: Floats  # (2, TRAITS)
    modes: Floats  # (2, TRAITS, modes)
    is_one_type: bool  # and not a whole chemistry
    hidden_sd: float  # the least doubt of the capacity of a pack that has never been near empty
    fade: tuple[float, float] = USED_FADE
    size_sd: float = _NEW_SIZE_SD
    noise: Noise = Noise()  # noqa: RUF009 (immutable)

    @property
    def covariance(self) -> Floats:
        flat = self.modes.reshape(2 * TRAITS, -1)
        return flat @ flat.T

    @property
    def top_v(self) -> float:
        """The voltage up to which the model's cell is charged."""
        cathode_v, anode_v = self.electrodes_v
        return self.limits_v[1] if self.limits_v else float(np.interp(1, tables.CURVE_SOCS, cathode_v - anode_v))

    def spread(self, new: Spread, ageing: Spread) -> Floats:
        """The covariance of the traits when new, and of their change with fade."""
        return np.asarray(linalg.block_diag(_covariance(self, new), _covariance(self, ageing)))

    def to_ageing(self, anode: electrodes.Anode, packs: int) -> Ageing:
        def rows(values: Floats) -> list[list[float]]:
            return [[float(f"{value:.4g}") for value in row] for row in values.round(6)]

        cathode_v, anode_v = self.electrodes_v.round(5).tolist()
        return Ageing.model_validate(
            {"packs": packs, "tested": not self.limits_v, "anode_steps": anode}
            | {"cathode_v": cathode_v, "anode_v": anode_v, "mean": rows(self.mean.reshape(1, -1))[0]}
            | {"modes": rows(self.modes.reshape(2 * TRAITS, -1).T), "fade": self.fade[0], "fade_sd": self.fade[1]}
            | {"size_sd": self.size_sd, "noise_at_rest": self.noise.at_rest, "noise_under_load": self.noise.under_load}
            | {"hidden_sd": self.hidden_sd, "noise_in_detail": self.noise.in_detail}
        )


@lru_cache(maxsize=64)
def population_of(model: LithiumModel) -> Population:
    if not (ageing := model.ageing):
        return untaught(model, anode_of(model))
    return Population(
        np.array([ageing.cathode_v, ageing.anode_v]),
        tables.build_tables(model.ocv, model.surfaces)["surfaces"][0],
        None if ageing.tested else _limits_v(model, np.array(ageing.cathode_v)),
        np.reshape(ageing.mean, (2, TRAITS)),
        np.transpose(ageing.modes).reshape(2, TRAITS, -1).copy(),
        not model.generic,
        ageing.hidden_sd,
        (ageing.fade, ageing.fade_sd),
        ageing.size_sd,
        Noise(ageing.noise_at_rest, ageing.noise_under_load, ageing.noise_in_detail),
    )


def _limits_v(model: LithiumModel, cathode_v: Floats) -> tuple[float, float]:
    """A flat cathode is full well below the highest voltage that chargers use."""
    return model.voltage_min_v, model.voltage_max_v - _FLAT_TOP_V * electrodes.is_flat(cathode_v)


def anode_of(model: LithiumModel) -> electrodes.Anode:
    ageing = model.ageing or builtin(model.chemistry).ageing
    return ageing.anode_steps if ageing else ()


def untaught(model: LithiumModel, anode: electrodes.Anode) -> Population:
    """For a model that knows only the new cell."""
    built = tables.build_tables(model.ocv, model.surfaces)[0]
    electrodes_v = electrodes.split(built["ocv_v"], anode, blurred=model.generic)
    mean = np.zeros((2, TRAITS))
    mean[1, traits.STRETCHES], mean[1, traits.RESISTANCES] = _USUAL_STRETCH, _USUAL_GROWTH
    # A flat cathode shows only its end, and that is at full whatever has been lost.
    mean[1, traits.CATHODE_STRETCH] *= not electrodes.is_flat(electrodes_v[0])
    limits_v = _limits_v(model, electrodes_v[0])
    bare = Population(
        electrodes_v,
        built["surfaces"],
        limits_v,
        mean,
        np.empty((2, TRAITS, 0)),
        not model.generic,
        _HIDDEN_SD,
    )
    new = MAKES if model.generic else MAKES.times(_FITTED_SHARE)
    if model.resistance_sd > MAKES.resistance * _FITTED_SHARE:
        new = new._replace(resistance=MAKES.resistance, each_resistance=MAKES.each_resistance, load=MAKES.load)
    return with_covariance(
        bare,
        bare.spread(new, AGEING if model.generic else _FITTED_AGEING),
        noise=Noise(in_detail=1.0 if model.generic else _FITTED_SHARE),
    )


def with_covariance(population: Population, covariance: Floats, **changes: object) -> Population:
    """Keep the directions that move the voltage most, over cells from new to worn."""
    effect_v = np.zeros(TRAITS)
    effect_v[: traits.SCALARS] = traits.SCALAR_EFFECT_V
    for part, knots, curve_v in zip(
        (traits.CATHODE, traits.ANODE), (CATHODE_KNOTS, ANODE_KNOTS), population.electrodes_v, strict=True
    ):
        effect_v[part] = np.sqrt(np.gradient(knots)) / np.hypot(1, electrodes.steepness_v(curve_v, knots) / 2)
    effect_v[traits.CHARGING] = effect_v[traits.DISCHARGING] = effect_v[traits.FAST] * np.sqrt(np.gradient(LOAD_KNOTS))
    effect_v[traits.HYSTERESIS] = np.sqrt(np.gradient(HYSTERESIS_KNOTS))
    metric = np.kron(np.linalg.cholesky(_TYPICAL_FADES).T, np.diag(effect_v))
    values, vectors = linalg.eigh(metric @ covariance @ metric.T, subset_by_index=(2 * TRAITS - MODES, 2 * TRAITS - 1))
    modes = np.linalg.solve(metric, vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1].reshape(2, TRAITS, MODES)
    return replace(population, modes=modes.copy(), **changes)  # type: ignore[arg-type]


def _wavy(knots: Floats, sd: Floats | float, length_soc: float) -> Floats:
    """The Matérn 3/2 covariance of a smooth departure from a curve."""
    apart, sd = np.abs(knots[:, None] - knots) * np.sqrt(3) / length_soc, np.broadcast_to(sd, knots.shape)
    return np.asarray(np.outer(sd, sd) * (1 + apart) * np.exp(-apart))


def _covariance(population: Population, spread: Spread) -> Floats:
    cathode_v, anode_v = population.electrodes_v
    resistances = spread.resistance**2 + np.diag(np.square([0.5, 1, 1, 1, 1])) * spread.each_resistance**2
    own = np.square([spread.each_resistance / 2, spread.untested, spread.contact_v])

    # A flat cathode is the same in all of them.
    wave_v = spread.cathode_v * (0.3 if electrodes.is_flat(cathode_v) else 1)
    broad = _wavy(CATHODE_KNOTS, wave_v, 0.25)
    end_v = 0.4 * spread.knee_soc * np.maximum(electrodes.steepness_v(cathode_v, CATHODE_KNOTS) - 1.5, 0)
    cathode = broad + _wavy(CATHODE_KNOTS, np.hypot(_FINE_CATHODE * wave_v, end_v), 0.06)
    knee_v = spread.knee_soc * np.minimum(electrodes.steepness_v(anode_v, ANODE_KNOTS), 6)
    anode = _wavy(ANODE_KNOTS, np.hypot(spread.anode_v * np.interp(ANODE_KNOTS, (0.3, 0.9), (1, 0.3)), knee_v), 0.12)
    anode = anode + _wavy(ANODE_KNOTS, _FINE_ANODE * spread.anode_v, 0.04)

    # Overpotentials rise towards both ends, by very different amounts, and partly alike in both directions.
    at_ends = 1 + 5 * np.exp(-LOAD_KNOTS / 0.12) + 2 * np.exp((LOAD_KNOTS - 1) / 0.06)
    loads = np.kron([[1, 0.3], [0.3, 1]], _wavy(LOAD_KNOTS, spread.load * at_ends, 0.3))
    gap_v = population.grid[tables.REFERENCE_ROW, :, tables.HYSTERESIS_V] + 0.003
    gap_v = np.interp(HYSTERESIS_KNOTS, np.linspace(0, 1, len(gap_v)), gap_v)
    hysteresis = _wavy(HYSTERESIS_KNOTS, spread.hysteresis * gap_v, 0.4)
    stretches = np.diag(
        np.square([spread.cathode_stretch * (0.1 if electrodes.is_flat(cathode_v) else 1), spread.anode_stretch])
    )
    covariance: Floats = linalg.block_diag(stretches, resistances, np.diag(own), cathode, anode, loads, hysteresis)
    if electrodes.is_flat(cathode_v):
        return covariance
    # Full is by definition a voltage, so there the electrodes' departures cancel.
    at_full = np.zeros(TRAITS)
    at_full[traits.CATHODE] = CATHODE_KNOTS == 1
    at_full[traits.ANODE.stop - 1] = -1
    shared = covariance @ at_full
    return covariance - np.outer(shared, shared) / (at_full @ shared + (_AT_FULL_SHARE * wave_v) ** 2)
