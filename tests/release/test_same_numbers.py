"""A seed gives the paths and the results that it gave in every release."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from tests.release.recorded import runs
from tests.studies import ROOT, convergence, ratios

RECORDED = json.loads((ROOT / "tests" / "data" / "release-0.1.0.json").read_text())
RUNS = dict(runs())


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.system] * ("cube" in name)) for name in RECORDED]
)
def test_paths_and_exact_values(name):
    found = RUNS[name]()
    for variable, values in RECORDED[name].items():
        np.testing.assert_allclose(found[variable], values, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("file", ["study.yaml", "exact.yaml"])
def test_tables(file, released):
    study = yaml.safe_load((Path(__file__).parent / file).read_text())
    errors, orders = convergence(study)
    tables = {"ratios": ratios(study), "convergence": errors, "orders": orders.reset_index()}
    for name, table in tables.items():
        old = pd.read_csv(released / study["name"] / f"{name}.csv")
        if name == "orders":
            old = old.sort_values(["error", "against"])
        numeric = old.select_dtypes("number").dropna(axis=1, how="all")
        # A time and a check's rounding error are not results.
        for column in numeric.columns.difference(["cpu_seconds", "replay_misfit"]):
            np.testing.assert_allclose(table[column], old[column], rtol=1e-9, atol=1e-11)
