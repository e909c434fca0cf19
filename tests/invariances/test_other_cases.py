"""A case's numbers do not change with the other cases of its study."""

import numpy as np
import pandas as pd
import pytest

from tests.combinations import UsersScheme
from tests.helpers import convergence, results, verdicts

WAVY = {"domain": "square", "noise_modes": 1, "noise": "0.01*cos(u)", "drift": "10*sin(2*pi*y)"}
SECTIONS = {
    "statistics": ("statistics", {"n": 4, "times": 1}, "mean"),
    "sweep": ("ratios", {"n": 4}, "ratio"),
}


def column(key, equation, **varied):
    table, section, name = SECTIONS[key]
    study = {"paths": 8, "equation": equation, key: section | varied}
    return results(study).tables[table].sort_values("case").set_index("case")[name]


@pytest.mark.parametrize(
    ("key", "spatial"),
    [
        ("statistics", "elements"),
        ("statistics", "differences"),
        ("sweep", "spectral"),
        ("sweep", "lumped-elements"),
    ],
)
def test_sizes_with_as_many_unknowns_are_kept_apart(key, spatial):
    sizes = ["4x9", "9x4", "6x6", 6 if "elements" in spatial else 36]
    alone = pd.concat([column(key, WAVY, spatial=spatial, J=J) for J in sizes]).sort_index()
    for order in (sizes, sizes[::-1]):
        together = column(key, WAVY, spatial=spatial, J=order)
        assert together.to_dict() == alone.to_dict()


def test_parameters_and_methods_are_kept_apart():
    equation = {"drift": "(x < a)*u", "covariance": "l**-2", "noise": "1 + a*x", "initial": "x < a"}
    equation |= {"boundary": {"left": {"robin": "a", "flux": 1}}, "diffusivity": "1 + a*x"}
    varied = {"a": [0.3, 0.7], "spatial": ["elements", "quadratic-elements"], "quadrature": 4}
    together = column("statistics", equation, J=5, **varied)
    for a in varied["a"]:
        for spatial in varied["spatial"]:
            alone = column("statistics", equation, J=5, **varied | {"a": [a], "spatial": spatial})
            assert alone.isin(together).all()
    assert together.nunique() == 4


@pytest.mark.system
@pytest.mark.parametrize("reference", ["next", {"n": 24, "integrator": "etd"}, "solution"])
def test_a_built_in_scheme_has_the_same_errors_beside_one_with_extra_draws(reference):
    equation = {"diffusivity": 0.1, "noise_modes": 1, "noise": "u/2"}
    equation["solution"] = "exp(brownian(1)/2 - t/8 - 0.1*pi**2*t)*sin(pi*x)"
    section = {"J": 4, "n": [3, 5], "reference": reference, "errors": ["weak", "largest"]}
    tables = []
    for integrators in (["implicit-euler"], ["implicit-euler", UsersScheme()]):
        study = {"paths": 1100, "equation": equation}
        errors, _ = convergence(study | {"convergence": section | {"integrator": integrators}})
        assert verdicts(errors) == {"holds"}
        tables.append(errors[["final", "integrated", "weak", "largest"]][:2].to_numpy())
    np.testing.assert_allclose(*tables, rtol=1e-12)
