"""Every exact form of the integrand of RHS, against a sum over the matrix ⟨g h_ℓ, h_j⟩."""

import numpy as np
import pytest

from spde_core import Discretisation, Equation
from spde_core.equation.noise.energies import by_definition, by_shortcut
from spde_core.equation.noise.operator import Frozen
from spde_core.scheme.problem import Problem
from tests.literal import sines


def check_all_forms(problem, modes, g):
    """`modes` has the eigenfunctions as (mode, node), and `g` is (node, path)."""
    noise, nodes, groups = problem.noise, problem.nodes.quadrature, problem.scheme.groups
    weights = problem.linear.norm_weights(np.array([0, 0.4]))
    tests, levels = modes[: problem.scheme.J] * nodes.weights, modes[: problem.scheme.L]
    squares = np.einsum("jx,lx,xp->jlp", tests, levels, g, optimize=True) ** 2
    ways = [by_definition(noise, weights)]
    ways += [by_shortcut(noise, weights, shortcut) for shortcut in noise.energy_shortcuts]
    for energies in ways:
        for group, energy in zip(groups, energies(Frozen(g=[g]), range(len(groups))), strict=True):
            expected = np.einsum("ij,jlp,l->ip", weights, squares[:, group], noise.variances[group])
            np.testing.assert_allclose(energy, expected, rtol=1e-10)
    return [shortcut.name for shortcut in noise.energy_shortcuts]


def some_g(problem):
    return np.random.default_rng(1).normal(size=(problem.nodes.count, 8))


@pytest.mark.parametrize(("J", "L"), [(30, 30), (9, 41), (70, 20), (50, 101)])
@pytest.mark.parametrize("schedule", ["uniform", "dyadic", "1 + (sin(l) > 0)"])
def test_on_the_interval(J, L, schedule, either_kernels):
    equation = Equation(covariance="l**-1.5", noise="u")
    problem = Problem(equation, Discretisation.from_schedule(equation, schedule, J=J, L=L, n=16))
    modes = sines(max(J, L), problem.nodes.quadrature.points["x"][:, 0])
    assert check_all_forms(problem, modes, some_g(problem)) == ["cosines", "quadratic forms"]


@pytest.mark.parametrize(
    ("keys", "J", "quickest"),
    [
        ({"domain": "sphere", "length": 1.5}, 9, "degrees"),
        ({"domain": "sphere", "length": 1.5}, 25, "degrees"),
        ({"domain": "sphere"}, 14, "quadratic forms"),
        ({"domain": "square"}, 20, "products of cosines"),
        ({"domain": "square", "boundary": "neumann"}, 11, "products of cosines"),
        ({"boundary": "periodic"}, 21, "quadratic forms"),
    ],
)
def test_on_other_domains(keys, J, quickest):
    equation = Equation(covariance="(1 + k)**-3", noise="u", **keys)
    problem = Problem(equation, Discretisation.from_schedule(equation, "optimal", J=J, L=16, n=8))
    nodes = problem.nodes.quadrature
    modes = nodes.domain.eigenfunctions(nodes.points, np.arange(max(J, 16))).T
    assert check_all_forms(problem, modes, some_g(problem))[0] == quickest
