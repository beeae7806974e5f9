"""What is known about a cell's relaxation before a rest is seen: the shapes of earlier, long rests."""

from functools import cache
from importlib.resources import files
from typing import Annotated

import numpy as np
from pydantic import Field

from cellfleet.estimators.core.spec import Checked

TERMS = 5
MAX_SHAPES = 64
_DIFFUSION_S = (120.0, 240.0, 450.0, 900.0, 2000.0, 5000.0)

_Seconds = Annotated[float, Field(ge=0.1, le=1e8)]
_Volts = Annotated[float, Field(ge=-100, le=100)]


class RestShape(Checked):
    """One long rest as V(t) = OCV + Σ a·exp(-t/τ). Lead-acid voltages are those of 12 V."""

    time_constants_s: tuple[_Seconds, ...] = Field(min_length=TERMS, max_length=TERMS)
    amplitudes_v: tuple[_Volts, ...] = Field(min_length=TERMS, max_length=TERMS)
    ocv_v: _Volts | None = None
    temperature_c: float | None = Field(None, ge=-100, le=200)
    seen_from_s: _Seconds = Field(description="Before this age, and after `seen_to_s`, the curve is a guess.")
    seen_to_s: _Seconds


class RestPriors(Checked):
    """A new rest is expected to resemble one of these, above all those at its temperature and voltage."""

    shapes: tuple[RestShape, ...] = Field(min_length=1, max_length=MAX_SHAPES)


@cache
def builtin_priors(lead_acid: bool) -> RestPriors:
    """Made by `python -m benchmarks.accuracy.rest --write-priors`."""
    name = "lead_acid.json" if lead_acid else "lithium.json"
    return RestPriors.model_validate_json(files(__package__).joinpath(name).read_bytes())


def plain_shapes(lead_acid: bool) -> tuple[RestShape, ...]:
    """For rests like none on record: pure diffusion at several speeds, and a straight line in log time."""
    size_v = 0.04 if lead_acid else 0.008
    diffusion = [(np.geomspace(s / 100, s, TERMS), np.geomspace(0.25, 1, TERMS)) for s in _DIFFUSION_S]
    line = np.geomspace(30.0, 50_000.0, TERMS), np.full(TERMS, 0.5)
    return tuple(
        RestShape(
            time_constants_s=time_constants_s.tolist(),
            amplitudes_v=(sign * size_v * shares).tolist(),
            seen_from_s=1.0,
            seen_to_s=1e6,
        )
        for sign in (1, -1)
        for time_constants_s, shares in (*diffusion, line)
    )
