"""A space that the package does not know needs one class and one line in the registry."""

import numpy as np
import pytest
import scipy
from numpy.polynomial import legendre

from spde_core import Discretisation, Equation, field, run_study, simulate
from spde_core.checks.judgement import CHECKS
from spde_core.spaces.base import Space
from spde_core.spaces.domains.matrix_transforms import DenseBasis
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.rules import gauss
from spde_core.spaces.registry import SPACES
from tests.helpers import HEAT, convergence, ratios, refused, results


class Polynomials(Space):
    """Legendre–Galerkin on the unit interval with Dirichlet ends, in the eigenbasis of its −Δ."""

    name = "polynomials"

    def __init__(self, domain, J):
        super().__init__(domain, J)
        self.exact_rules = (gauss(self.rows + 4, 1.0),)
        self.series = np.eye(self.rows + 2, self.rows) - np.eye(self.rows + 2, self.rows, -2)
        nodes = self.quadrature(self.exact_rules)
        values, derivatives = nodes.solution, nodes.differentiated("x")
        stiffness, mass = derivatives.weighted @ derivatives.matrix, values.weighted @ values.matrix
        self.eigenvalues, vectors = scipy.linalg.eigh(stiffness, mass)
        self.series = self.series @ vectors

    def laplacian(self):
        return self.eigenvalues

    def quadrature(self, rules):
        def functions(axis):
            series = legendre.legder(self.series, scl=2) if axis else self.series
            return DenseBasis(legendre.legval(2 * rules[0].nodes - 1, series).T, rules[0].weights)

        return Quadrature(self.grid, rules, self.size, functions)

    def embed(self, coarser, state):
        if coarser is self:
            return state
        values = coarser.quadrature(self.exact_rules).solution.synthesise(state)
        return self.quadrature(self.exact_rules).solution.analyse(values)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(SPACES, Polynomials.name, Polynomials)


@pytest.mark.parametrize("noise", ["1", "1 + x*u/3"])
def test_a_sweep_passes_every_check(noise):
    sweep = {"J": 5, "L": 3, "n": 6, "schedule": "optimal", "iota": 0.25, "spatial": "polynomials"}
    table = ratios({"paths": 2000, "equation": HEAT | {"noise": noise}, "sweep": sweep})
    assert set(table.filter(CHECKS).values.ravel()) == {"holds"}


@pytest.mark.parametrize("integrator", ["implicit-euler", "milstein"])
def test_its_paths_tend_to_those_of_another_space(integrator):
    equation = Equation(**HEAT | {"initial": "sin(pi*x)", "noise": "sin(u)", "drift": "-u*u_x"})
    increments = np.random.default_rng(1).normal(0, 0.3, (2, 8, 8))
    polynomial, spectral = (
        field(equation, simulate(equation, scheme, increments=increments, keep="final"))
        for scheme in (
            Discretisation(24, [8, 8], spatial="polynomials", integrator=integrator),
            Discretisation(128, [8, 8], integrator=integrator),
        )
    )
    assert abs(polynomial - spectral).max() < 1e-5 < 0.1 < abs(polynomial).max()


def test_a_convergence_study_has_the_errors_of_the_closed_form(tmp_path):
    """The heat flow of sin πx. One polynomial is a multiple of x(1 − x), with the eigenvalue 10."""
    equation = {"covariance": 0, "diffusivity": 0.1, "initial": "sin(pi*x)"}
    section = {"J": [1, 3, 5], "n": 1, "integrator": "etd", "spatial": "polynomials"}
    study = {"paths": 8, "equation": equation, "convergence": section | {"errors": "final_max"}}
    outcome = run_study(study, directory=tmp_path, progress=False)
    errors = outcome.tables["convergence"]
    overlap, discrete, true = 4 * 30**0.5 / np.pi**3, np.exp(-1), np.exp(-0.1 * np.pi**2)
    squared = true**2 / 2 - 2 * true * discrete * overlap**2 + (discrete * overlap) ** 2
    assert errors["final"][0] == pytest.approx(squared**0.5, rel=1e-8)
    assert errors["final"][2] < 1e-3 * errors["final"][0]
    assert set(errors["replay_verdict"]) == {"holds"}
    assert "sample_path" in outcome.figures


def test_coupled_noise_converges_in_it():
    section = {"J": [2, 4, 8], "L": 2, "n": 8, "spatial": "polynomials"}
    study = {"paths": 200, "equation": HEAT | {"noise": "sin(u)"}, "convergence": section}
    errors, orders = convergence(study)
    assert set(errors["replay_verdict"]) == {"holds"}
    assert orders.loc[("uniform", "final", "J"), "order"] > 2


def test_an_expectation_in_it():
    equation = {"covariance": [1], "diffusivity": 0.1}
    section = {"tolerance": 0.02, "spatial": "polynomials", "J": "2 + level"}
    (row,) = (
        results({"equation": equation, "expectation": section}).tables["expectation"].itertuples()
    )
    exact = -np.expm1(-0.2 * np.pi**2) / (0.2 * np.pi**2)
    assert abs(row.value - exact) < 3.5 * row.value_se + row.bias < 0.07


def test_it_refuses_what_it_has_not_said_that_it_can_do():
    scheme = Discretisation(3, 4, spatial="polynomials", integrator="accelerated")
    with refused("integrator", "unsupported", "accelerated.*`spatial: polynomials`"):
        simulate(Equation(covariance=1), scheme)
