"""Statistics on elements, where one side of the domain is far shorter than the others."""

import numpy as np
import pytest

from spde_core import run_study


@pytest.mark.parametrize(("length", "J"), [([1, 1, 0.1], "6x6x2"), ([1, 0.001], "8x2")])
def test_the_spectrum_holds_the_lowest_mode(length, J, tmp_path):
    mode = "*".join(f"sin(pi*{axis}/{side})" for axis, side in zip("xyz", length, strict=False))
    study = {
        "paths": 2,
        "equation": {"length": length, "noise": 0, "initial": mode},
        "statistics": {"J": J, "spatial": "quadratic-elements", "n": 2},
    }
    results = run_study(study, directory=tmp_path, progress=False)
    spectrum = results.profiles()["u_spectrum"].isel(time=0)
    np.testing.assert_allclose(spectrum.sum(), np.prod(np.array(length) / 2), rtol=0.02)
