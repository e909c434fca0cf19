"""The cells of the manual's table run, or are refused with a reason before any work."""

import pickle
from collections import Counter

import numpy as np
import pytest

from benchmarks.in_memory import Computer
from spde_core import kernels
from spde_core.report.summary import Summary
from tests import combinations
from tests.helpers import results

# In one process, which then asks for each refusal once.
pytestmark = [pytest.mark.system, pytest.mark.xdist_group("combinations")]
ESTIMATES = {"sweep": "ratio", "convergence": "final", "expectation": "value", "statistics": "mean"}


class AsOnAWorker(Computer):
    def compute(self, case):
        case.resources()  # as planning does, which builds much that cannot be sent
        return super().compute(pickle.loads(pickle.dumps(case)))


def assert_runs(row, column):
    """Its checks hold, and a worker's compiled kernels give what NumPy gives with no worker."""
    study = combinations.study(**dict([row, column]))
    found = results(study, computer=AsOnAWorker())
    ((kind, _),), outcome = found.sections(), Summary.of(found)
    estimates = found.tables[kind.main_table][ESTIMATES[kind.key]]
    assert estimates.abs().between(0, 100, inclusive="neither").all()
    assert (set(outcome.checks["replay"]), outcome.alarms) == ({"holds"}, [])
    before = kernels.selected()
    kernels.select("numpy")
    try:
        plain = results(study).tables[kind.main_table][ESTIMATES[kind.key]]
    finally:
        kernels.select(before)
    np.testing.assert_allclose(estimates, plain, rtol=1e-7, atol=1e-11)


@pytest.mark.parametrize("row", combinations.ROWS, ids=lambda choice: choice[1])
def test_some_cells_of_a_row(row):
    for cell in combinations.covering_set():
        if cell[0] == row:
            assert_runs(*cell)


def test_those_cells_cover_every_row_and_every_column():
    rows, columns = map(Counter, zip(*combinations.covering_set(), strict=True))
    assert all(rows[row] >= 4 and columns[column] >= 2 for row, column in combinations.cells())


def test_every_refusal_has_a_key_a_cause_and_a_fix():
    reasons = [reason for cell in combinations.cells() if (reason := combinations.refusal(*cell))]
    assert reasons
    for reason in reasons:
        key, _, explanation = reason.partition(": ")
        assert " " not in key, reason
        assert explanation.count(". ") >= 1, reason


@pytest.mark.calibration
@pytest.mark.parametrize(("row", "column"), [*combinations.cells()], ids=lambda choice: choice[1])
def test_every_cell(row, column):
    if combinations.refusal(row, column):
        pytest.skip("it is refused")
    assert_runs(row, column)


def test_the_page_is_what_the_code_says():
    assert combinations.PAGE.read_text() == combinations.page(), "run `make combinations`"
