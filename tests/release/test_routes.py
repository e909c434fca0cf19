"""Every route gives its recorded paths, with and without the terms, and with either kernels."""

import json

import numpy as np
import pytest

from tests.release.routes import RECORD, ROUTES, numbers

RECORDED = json.loads(RECORD.read_text())


@pytest.mark.parametrize("name", ROUTES)
@pytest.mark.usefixtures("either_kernels")
def test_recorded_paths(name):
    with_terms, alone = numbers(name, terms=True), numbers(name, terms=False)
    assert with_terms.keys() == RECORDED[name].keys()
    for variable, values in [*with_terms.items(), *alone.items()]:
        np.testing.assert_allclose(values, RECORDED[name][variable], rtol=1e-9, atol=1e-12)
