"""Every cell of the manual's table runs, or is refused with a reason before any work."""

import pickle

import pytest

from benchmarks.in_memory import Computer
from spde_core.report.summary import Summary
from tests import combinations
from tests.helpers import results

pytestmark = pytest.mark.system


class AsOnAWorker(Computer):
    def compute(self, case):
        case.estimate()  # as planning does, which builds much that cannot be sent
        return super().compute(pickle.loads(pickle.dumps(case)))


@pytest.mark.parametrize(("row", "column"), [*combinations.cells()], ids=lambda choice: choice[1])
def test_a_cell(row, column):
    if reason := combinations.refusal(row, column):
        key, _, explanation = reason.partition(": ")
        assert " " not in key
        assert explanation.count(". ") >= 1, "a cause, and then a fix"
        return
    found = results(combinations.study(**dict([row, column])), computer=AsOnAWorker())
    ((kind, _),), outcome = found.sections(), Summary.of(found)
    estimate = {"sweep": "ratio", "convergence": "final", "expectation": "value"}
    assert (abs(found.tables[kind.main_table][estimate.get(kind.key, "mean")]) < 100).all()
    assert (set(outcome.checks["replay"]), outcome.alarms) == ({"holds"}, [])


def test_the_page_is_what_the_code_says():
    assert combinations.PAGE.read_text() == combinations.page(), "run `make combinations`"
