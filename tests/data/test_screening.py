import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nlpepi
from nlpepi.data.periods import periods_of
from nlpepi.data.screening import discount_backlogs, merge_corrections, merge_gaps

BLANK = np.nan


def periods(counts, spacing=1):
    table = pd.DataFrame({"time": spacing * np.arange(1, len(counts) + 1), "cases": counts})
    return periods_of(nlpepi.read_data(table), "cases", level=False)


def reports(cells):
    """Each period's length and total."""
    return list(zip(cells.days[cells.last], cells.totals[cells.last], strict=True))


def test_a_weekend_joins_its_catch_up_even_with_a_token_count():
    merged, changes = merge_gaps(periods([100, 90, 110, 0, 3, 310, 95, 105, 99]))
    assert reports(merged) == [(1, 100), (1, 90), (1, 110), (3, 313), (1, 95), (1, 105), (1, 99)]
    assert [(c.rule, c.first, c.last) for c in changes] == [("gap", 3, 5)]


@pytest.mark.parametrize(
    "counts",
    [[1, 0, 0, 2, 0, 1, 0, 0, 1], [0] * 12 + [2, 4, 9, 15, 30], [200, 90, 40, 15, 6, 2, 0, 0, 0]],
    ids=["rare", "before an outbreak", "after one"],
)
def test_plausible_zeros_are_zeros(counts):
    assert merge_gaps(periods(counts))[1] == []


def test_zeros_that_nothing_has_caught_up_with_are_missing():
    merged, _ = merge_gaps(periods([100, 90, 110, 105, 0, 0]))
    assert merged.used.tolist() == [True] * 4 + [False] * 2


def test_a_correction_merges_backward_until_no_false_trough_is_left():
    merged, _ = merge_corrections(periods([10] * 12 + [-25] + [10] * 3))
    assert reports(merged)[-4:] == [(7, 35), (1, 10), (1, 10), (1, 10)]


def test_nothing_merges_across_a_blank():
    merged, changes = merge_corrections(periods([50, 50, BLANK, 5, -20, 50]))
    assert changes == []
    assert not merged.carry.any()


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.sampled_from([0, 0, 2, 60, 90, 400, -30]), min_size=4, max_size=30))
def test_merging_keeps_the_total_and_covers_each_day_once(counts):
    counts = [*counts, 500]
    merged, _ = merge_corrections(merge_gaps(periods(counts))[0])
    assert np.sum(reports(merged), axis=0).tolist() == [len(counts), sum(counts)]


@pytest.mark.parametrize("spacing", [1, 7])
def test_a_backlog_is_discounted_and_a_sharp_peak_is_not(spacing):
    counts = np.random.default_rng(0).negative_binomial(20, 20 / 120, 40)
    counts[17] = 1500
    assert np.flatnonzero(discount_backlogs(periods(counts, spacing))[0].discounted).tolist() == [
        17
    ]
    peak = np.round(3000 * np.exp(-0.7 * np.abs(np.arange(-10, 11))))
    assert discount_backlogs(periods(peak, spacing))[1] == []


@pytest.mark.parametrize("size", [2, 10, 1000])
def test_noise_alone_is_hardly_ever_a_backlog(size):
    counts = np.random.default_rng(0).negative_binomial(size, size / (size + 80), 3000)
    assert len(discount_backlogs(periods(counts))[1]) <= 3
