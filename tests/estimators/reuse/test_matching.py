import numpy as np
import pytest

from cellfleet.estimators.reuse.matching import Pool, match


def scattered(cells, sd_ah=0.0):
    random = np.random.default_rng(1)
    capacity_ah, ohm = random.uniform(48, 58, cells), random.uniform(1.0, 1.5, cells)
    return Pool(capacity_ah, np.full(cells, sd_ah), ohm, np.full(cells, sd_ah / 2**0.5), np.zeros(cells, int))


def test_the_tight_cluster_is_found_and_a_cell_of_other_resistance_left_out():
    pool = scattered(60)
    pool.capacity_ah[:7], pool.resistance_ohm[:7] = 55 + 0.01 * np.arange(7), [1.2, 1.2, 1.2, 1.5, 1.2, 1.2, 1.2]
    (found,) = match(pool, 6, 1, 1)
    assert sorted(found.groups.ravel()) == [0, 1, 2, 4, 5, 6]
    assert (found.usable_ah, found.resistance_spread) == (55, 0)
    assert found.random_usable_ah == pytest.approx(48 + 10 / 7, abs=1)


def test_sets_share_no_cell_and_end_with_the_pool():
    found = match(scattered(50), 4, 3, 10)
    assert len(found) == 4 and len({cell for each in found for cell in each.groups.ravel()}) == 48
    assert match(scattered(11), 4, 3, 10) == []


def test_parallel_groups_are_balanced():
    pool = scattered(56)
    (found,) = match(pool, 14, 4, 1)
    assert np.ptp(pool.capacity_ah[found.groups].sum(axis=1)) < 0.5
    assert found.usable_ah > found.random_usable_ah + 5


def test_uncertain_capacities_lower_what_is_promised():
    (sure,), (unsure,) = (match(scattered(200, sd_ah), 14, 1, 1) for sd_ah in (0.0, 1.0))
    lowest_ah = scattered(200).capacity_ah[unsure.groups].min()
    assert sure.usable_low_ah == pytest.approx(sure.usable_ah)
    assert unsure.usable_low_ah + 1 < unsure.usable_ah < lowest_ah


def test_cells_of_one_pack_are_preferred_where_only_their_differences_are_well_known():
    # Across six packs the estimates agree exactly, but each pack's level is 1.5 Ah unsure.
    capacity_ah = np.tile(50 + 0.1 * np.arange(6), 6)
    pool = Pool(capacity_ah, np.full(36, 1.5), np.ones(36), np.full(36, 0.1), np.repeat(np.arange(6), 6))
    (found,) = match(pool, 6, 1, 1)
    assert len(set(pool.pack[found.groups.ravel()])) == 1
    assert found.usable_ah > found.random_usable_ah + 1
