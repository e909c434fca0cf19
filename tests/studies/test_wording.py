"""Numbers in sentences and in the report's tables: their digits, and their widened errors."""

import math

import pandas as pd
import pytest

from spde_core.statistics.estimate import Estimate
from spde_core.studies import wording
from spde_core.studies.expectation import sentences
from tests.helpers import results, summary


@pytest.mark.parametrize(
    ("value", "error", "bias", "text"),
    [
        (0.380169, 0.0016, 0, "0.3802 ± 0.0016"),
        (0.380169, 0.00996, 0, "0.380 ± 0.010"),
        (-0.00004, 0.012, 0, "0.000 ± 0.012"),
        (12345.6, 234, 0, "12350 ± 230"),
        (3.14159e-9, 2.1e-11, 0, "(3.142 ± 0.021)e-09"),
        (0.3801694, 0, 0, "0.380169"),
        (0.3801694, math.nan, 0, "0.380169"),
        (0.380169, 0.0016, 0.0002, "0.3802 ± 0.0016"),
        (0.380169, 0.0016, math.inf, "0.3802 ± 0.0016"),
        (0.380169, 0.0016, 0.03, "0.380 ± 0.002"),
        (0.380169, 0.000016, 0.03, "0.380"),
        (3.14159e-9, 0, 2.1e-11, "3.142e-09"),
    ],
)
def test_a_value_has_the_digits_that_its_error_and_bias_leave(value, error, bias, text):
    assert wording.estimate_in_words(Estimate(value, error, bias=bias)) == text


@pytest.mark.parametrize(
    ("widening", "high", "bias", "text", "cell"),
    [
        (1, 1, 0, "0.500 ± 0.010", 0.01),
        (2.5, 1, 0, "0.500 ± 0.025", 0.025),
        (1, math.inf, math.inf, "0.500 ± 0.010", 0.01),
        (1, math.inf, 0, "0.5 (an estimate with no interval)", "untrusted"),
        (math.inf, math.inf, math.inf, "0.5 (an estimate with no interval)", "untrusted"),
    ],
)
def test_sentences_and_tables_widen_alike(widening, high, bias, text, cell):
    row = {"a": 0.5, "a_se": 0.01, "a_high": high, "a_widening": widening}
    assert wording.estimate_in_words(Estimate.read(row, "a", bias)) == text
    assert wording.with_shown_errors(pd.DataFrame([row]), ["a"], [bias])["a_se"].item() == cell


def test_an_expectation_with_a_heavy_tail_shows_the_error_of_its_interval():
    equation = {"eigenvalues": [1, 2], "covariance": [1, 0.5]}
    section = {"tolerance": 0.3, "functional": "exp(norm**2/2)"}
    tables = results({"seed": 1, "equation": equation, "expectation": section}).tables
    (row,) = tables["expectation"].itertuples()
    assert 1.1 < row.value_widening < math.inf
    error = (row.value_high - row.value - row.bias) / 1.96
    said = sentences.sentences(tables, None).headline[0].split("± ")[1].split(",")[0]
    assert float(said) == pytest.approx(error, rel=0.05)
    shown = sentences.page(tables, None)["estimates"]
    assert shown.rows[0][shown.columns.index("value_se")] == pytest.approx(error)


def test_a_swept_parameter_called_bias_is_no_bias():
    equation = {"covariance": "l**-2", "noise": "cos(u) + 1/bias"}
    section = {"J": 2, "n": 4, "bias": [2000]}
    assert "±" in summary({"paths": 400, "equation": equation, "statistics": section}).headline[0]
