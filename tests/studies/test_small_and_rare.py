"""Statistics whose digits or whose intervals are easily lost: small variances and rare events."""

import numpy as np
import pytest
import scipy

from spde_core import run_study
from spde_core.running.sums import added
from spde_core.statistics.sums_of_squares import centred_squares, sum_of_squares
from tests.helpers import all_noted, results

PATHS = 1024
UNSEEN = scipy.stats.binomtest(0, PATHS).proportion_ci(method="wilson").high


def tables(observables, **section):
    section = {"J": 4, "n": 8, "times": [0.5, 1], "observables": observables} | section
    study = {"paths": PATHS, "equation": {"covariance": "l**-2"}, "statistics": section}
    return results(study).tables


@pytest.mark.parametrize("deviation", [1e3, 1, 1e-5, 1e-10])
def test_batches_add_up_to_the_variance_of_all_their_paths(deviation):
    values = 300.1 + deviation * np.random.default_rng(0).normal(size=(3, 1000))
    sums = {}
    for batch in np.split(values, [7, 300, 301], axis=1):
        squares, rest = sum_of_squares(batch, total := batch.sum(axis=1))
        sums = added(sums, {"values": total, "squares": squares, "squares_rest": rest})
    pairs = ((sums[name], sums[f"{name}_rest"]) for name in ("squares", "values"))
    found = centred_squares(*pairs, np.array(1000.0)) / 1000
    np.testing.assert_allclose(found, (values - 300.1).var(axis=1), rtol=1e-13 + 1e-14 / deviation)


@pytest.mark.parametrize("noise", [1e-5, 1e-9, 0])
def test_a_small_variance_of_a_field_keeps_its_digits(noise, tmp_path):
    """The one mode is the constant, which is a Brownian motion."""
    equation = {"boundary": "neumann", "covariance": 1, "noise": noise, "initial": 300}
    section = {"J": 1, "n": 2, "times": [0, 1], "observables": "at(u, 0.5)"}
    study = {"paths": 2064, "equation": equation, "statistics": section}
    found = run_study(study, directory=tmp_path, progress=False)
    start, end = found.profiles()["u_variance"].values
    assert not start.any()
    np.testing.assert_allclose(end, noise**2, rtol=4 * (2 / 2064) ** 0.5)
    table = found.tables["statistics"]["variance"].iloc[-1]
    np.testing.assert_allclose(end, table, rtol=1e-5, atol=1e-25)


def test_an_event_that_no_path_meets_has_the_interval_of_its_own_values():
    ranges = {
        "100*(norm > 2)": (0, 0, 100),
        "-5*(norm > 2)": (-5, 0, 0),
        "where(norm < 2, 3, 7)": (3, 3, 7),
        "sign(2 - norm)": (-1, 1, 1),
        "(norm > 2) + (norm > 3) - 4*(at(u, 0.5) > 9)": (-4, 0, 2),
        "integral((4*x - 2)*(u > 9))": (-0.5, 0, 0.5),
    }
    found = tables({f"o{place}": text for place, text in enumerate(ranges)}, average_from=0.5)
    for table in (found["statistics"].query("time == 1"), found["averages"]):
        for (least, seen, most), row in zip(ranges.values(), table.itertuples(), strict=True):
            expected = [seen + UNSEEN * (end - seen) for end in (least, most)]
            assert [row.mean_low, row.mean_high] == pytest.approx(expected, rel=2e-3), (
                row.observable
            )


def test_the_values_of_an_event_may_change_in_time():
    table = tables("t*(norm > 2)")["statistics"]
    np.testing.assert_allclose(table["mean_high"], UNSEEN * np.array([0.5, 1]), rtol=1e-6)


def test_an_event_of_unknown_size_that_no_path_meets_has_no_interval():
    table = tables(["max(norm - 2, 0)", "norm*(norm > 2)"])["statistics"]
    assert np.isinf(table["mean_high"]).all()
    assert all_noted(table, "one-sided-comparison")


@pytest.mark.parametrize("observable", [lambda c: 100.0 * (c[:, 0] > 2), "floor(norm/2)"])
def test_an_event_that_no_comparison_shows_gets_a_note(observable):
    table = tables([observable])["statistics"]
    assert all_noted(table, "constant-sample", "up to 0.0029")
