"""Stores with numbers that were wrong are computed again, and the old ones are kept."""

import numpy as np
import pytest
import xarray as xr

from spde_core import open_results, run_study
from tests.helpers import results
from tests.release.test_upgrade import stores, study_of


@pytest.mark.parametrize(
    ("name", "was_right"), [("corrected", {"s": 1, "a": 0}), ("small-field", {"s": 1})]
)
def test_only_the_cases_that_were_right_are_reused(name, was_right, released):
    assert len(open_results(released / name).tables["statistics"])
    before = stores(released / name)
    found = run_study(study_of(name), directory=released, progress=False)
    after = stores(released / name)
    for store, old in before.items():
        is_right = was_right.items() <= old.attrs["parameters"].items()
        assert ("adopted_from" in after[store].attrs) == is_right
        assert any(old.identical(kept) for kept in after.values()) != is_right
    fresh = results(study_of(name)).tables["statistics"]
    np.testing.assert_allclose(found.tables["statistics"]["mean"], fresh["mean"], rtol=1e-10)
    for path in (released / name).glob("profiles/*.zarr"):
        profiles = xr.open_zarr(path)
        assert name == "small-field" or (profiles["u_variance"] > 0).all()
