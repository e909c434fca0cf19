"""An estimate keeps its numbers through a table, and has one drawing."""

import math

import pandas as pd
import pytest
from matplotlib.figure import Figure

from spde_core.statistics.estimate import Estimate
from spde_core.studies.drawing import draw_intervals, lack_intervals

PLAIN, UNTRUSTED = Estimate(4.0, 0.4, 3.24, 5.29, 1.5), Estimate.normal(4.0, 0.4, math.inf)


def test_it_goes_into_its_columns_in_order_and_comes_back():
    assert list(PLAIN.columns("a")) == ["a", "a_se", "a_low", "a_high", "a_widening"]
    assert PLAIN.columns("a", with_interval=False) == {"a": 4.0, "a_se": 0.4}
    table = pd.DataFrame([PLAIN.columns("a"), UNTRUSTED.columns("a")])
    assert Estimate.read_all(table, "a") == [PLAIN, UNTRUSTED]


def test_a_table_of_the_first_release_has_no_widening():
    row = PLAIN.columns("a") | {"a_widening": math.nan}
    assert Estimate.read(row, "a").widened_error == 0.4


def test_a_root_follows_the_delta_method():
    root = PLAIN.to_the_power(0.5).scaled(10)
    assert list(root.columns("a").values()) == pytest.approx([20, 1, 18, 23, 1.5])


def test_a_normal_interval_is_widened_and_then_extended_by_the_bias():
    estimate = Estimate.normal(1.0, 0.1, widening=2, bias=0.008)
    assert (estimate.low, estimate.high) == pytest.approx((0.6, 1.4))


def test_bars_stop_at_the_floor_and_pass_over_what_has_no_interval():
    estimates = [PLAIN, UNTRUSTED, abs(Estimate(-2.0, 1.0, -4.0, 0.5))]
    axes = Figure().subplots()
    draw_intervals(axes, [1, 2, 3], estimates, "black", floor=0.1)
    bars = [segment.tolist() for segment in axes.collections[0].get_segments()]
    assert bars == [[[1, 3.24], [1, 5.29]], [[3, 0.1], [3, 4]]]
    assert lack_intervals(estimates).tolist() == [False, True, False]
