import numpy as np
import pytest

from benchmarks.accuracy.fleet_ageing import COMPANY, as_packs, back_test, lives_by_type, simulated_fleet
from cellfleet.estimators.ageing.futures import Futures, count_by, interval
from cellfleet.estimators.ageing.pace import believe
from cellfleet.estimators.monitors.usage import YEAR_S


def history(soh_c, years, sd=0.01):
    """`soh_c` is a function of the years since the history began."""
    at = np.linspace(0, years, 60)
    return at * YEAR_S, soh_c(at) + np.random.default_rng(0).normal(0, 0.001, 60), np.full(60, sd)


def fading(rate, years=3, start=1.0):
    return history(lambda at: start - rate * at, years)


NEWCOMER = history(lambda at: 0.9 + 0 * at, 0.02)


def first_wait(histories, **about):
    """The earliest, likeliest and latest years to 70 % of the first pack, or None."""
    packs = as_packs(histories, **about)
    paces = believe(packs)
    return interval(Futures.of(packs, paces, np.array([0])).years_to(0.7))[:, 0] if paces.is_founded[0] else None


def test_a_pack_of_which_nothing_is_known_gets_no_date_nor_do_siblings_like_it_give_one():
    assert first_wait([NEWCOMER]) is None
    assert first_wait([NEWCOMER] * 5) is None


def test_an_age_dates_a_newcomer():
    young, old = (first_wait([NEWCOMER], age_years=np.array([age])) for age in (2.0, 8.0))
    assert young[0] < 4 < young[2] and old[0] < 16 < old[2] and 2 * young[1] < old[1]


def test_a_newcomer_follows_its_siblings_and_not_strangers():
    fast, slow = (first_wait([NEWCOMER, *[fading(rate)] * 4]) for rate in (0.08, 0.02))
    assert fast[0] < 2.5 < fast[2] and slow[0] < 10 < slow[2]
    # Not four times: only the fast siblings have gone far enough to show that no knee comes.
    assert 2.5 * fast[1] < slow[1]
    assert first_wait([NEWCOMER, fading(0.08)], family=np.arange(2)) is None


def test_its_own_clear_history_outweighs_any_number_of_siblings():
    packs = as_packs([fading(0.08), *[fading(0.02)] * 300])
    assert believe(packs).rates(np.array([0.5]), np.arange(2))[:, 0] == pytest.approx([0.08, 0.02], rel=0.15)


def test_siblings_that_met_a_knee_bring_the_date_forward():
    straight, bent = fading(0.03, 10), history(lambda at: 1 + np.log1p(-0.098 * at) / 12, 10)
    assert first_wait([fading(0.02), *[bent] * 3])[1] < 0.6 * first_wait([fading(0.02), *[straight] * 3])[1]


def test_a_fleets_count_is_as_uncertain_as_its_packs_are_alike():
    packs = as_packs([fading(0.04)] * 400)
    ordered = Futures.of(packs, believe(packs), np.arange(400)).years_to(0.7)
    counts = count_by(ordered, interval(ordered)[1, :1])
    assert counts.mean() == pytest.approx(200, abs=10)
    assert counts.std() > 80  # it would be 10 if their errors were their own


def test_the_intervals_hold_on_simulated_fleets_that_fade_by_another_law():
    random = np.random.default_rng(1)
    true, earliest, _, latest = np.concatenate([simulated_fleet(random, 10, True, True)[0] for _ in range(25)]).T
    assert 0.83 < ((earliest <= true) & (true <= latest)).mean() < 0.99


@pytest.mark.parametrize("company", COMPANY)
def test_the_intervals_hold_on_measured_cells(data_dir, company):
    rows = np.concatenate([back_test(lives, company) for lives in lives_by_type(data_dir, pauses=False).values()])
    true, earliest, _, latest = rows[~np.isnan(rows[:, 2])].T
    assert len(true) > 80 and ((earliest <= true) & (true <= latest)).mean() > 0.8
