"""A seed gives the paths and the results that it gave in every release."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from tests.helpers import ROOT, results
from tests.release.recorded import RUNS

RECORDED = {
    version: json.loads((ROOT / "tests" / "data" / f"release-{version}.json").read_text())
    for version in RUNS
}


@pytest.mark.parametrize(
    ("version", "name"),
    [
        pytest.param(version, name, marks=[pytest.mark.system] * ("cube" in name))
        for version, recorded in RECORDED.items()
        for name in recorded
    ],
)
def test_paths_and_exact_values(version, name):
    found = RUNS[version][name]()
    for variable, values in RECORDED[version][name].items():
        np.testing.assert_allclose(found[variable], values, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("file", ["study.yaml", "exact.yaml", "wider.yaml", "in-time.yaml"])
def test_tables(file, released):
    study = yaml.safe_load((Path(__file__).parent / file).read_text())
    tables, paths = results(study).tables, list((released / study["name"]).glob("*.csv"))
    assert len(paths) >= 3
    for path in paths:
        old, table = pd.read_csv(path), tables[path.stem]
        numeric = old.select_dtypes("number").dropna(axis=1, how="all")
        # A time and a check's rounding error are not results.
        for column in numeric.columns.difference(
            ["cpu_seconds", "cpu_seconds_se", "replay_misfit"]
        ):
            np.testing.assert_allclose(table[column], old[column], rtol=1e-9, atol=1e-11)
