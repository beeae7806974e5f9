"""What is known about a cell's relaxation before a rest is seen."""

from cellfleet.estimators.spec import Checked


class RestPriors(Checked):
    time_constants_s: tuple[float, ...] = (60.0, 370.0, 2100.0, 12_000.0, 70_000.0)
