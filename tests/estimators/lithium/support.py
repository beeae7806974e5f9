"""Simulated packs and a fitted model that the lithium tests share."""

from functools import cache

import numpy as np

from cellfleet.estimators.core.samples import Samples
from cellfleet.estimators.core.spec import PackSpec
from cellfleet.estimators.fitting import fit_model
from cellfleet.estimators.tracker import Tracker
from cellfleet.vehicle.plant import LithiumPack, PackDesign, characterise, join

RATED_AH = 66


@cache
def laboratory():
    return characterise("nmc", RATED_AH)


@cache
def fitted():
    return fit_model(list(laboratory().values()), "nmc", RATED_AH)


def plant(seed=0, **design):
    return LithiumPack(PackDesign(**{"cells": 4, "capacity_ah": RATED_AH} | design), seed)


def commute(pack, days):
    parts = []
    for _ in range(days):
        parts += [pack.drive(2400, "highway"), pack.park(8 * 3600), pack.drive(3000), pack.park(3600)]
        parts += [pack.charge(0.92), pack.park(8 * 3600)]
    return join(parts)


def track(samples, model=None, every_s=30, **settings):
    """The history, and the final belief."""
    tracker = Tracker(model or fitted()[0], PackSpec(cells=samples.cells, **settings))
    state = tracker.start()
    return tracker.advance(state, samples, every_s=every_s), tracker.believe(state)


def truth_at(recording, history, field):
    return recording.truth.values[field][np.searchsorted(recording.truth.time_s, history.time_s)]


def one_cell(time_s, current_a, voltage_v, temperature_c=25.0):
    columns = np.broadcast_arrays(time_s, current_a, voltage_v, temperature_c)
    return Samples(np.array(time_s, float), *(np.array(column, float)[:, None] for column in columns[1:]))
