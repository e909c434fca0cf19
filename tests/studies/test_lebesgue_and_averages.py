"""`lebesgue` and `average_from`, where the reference is a finer scheme."""

import numpy as np
import pytest
import scipy

from tests.helpers import convergence, refused, verdicts


def errors_of(equation, paths=8, **section):
    errors, _ = convergence({"paths": paths, "equation": equation, "convergence": section})
    assert verdicts(errors) == {"holds"}
    return errors


def norm_of_a_sine(q):
    """The L^q norm of √2·sin(jπx) on the unit interval, whatever j."""
    return np.sqrt(2) * (scipy.special.beta((q + 1) / 2, 0.5) / np.pi) ** (1 / q)


@pytest.mark.system
@pytest.mark.parametrize("reference", ["next", {"n": 16}])
@pytest.mark.parametrize(("q", "accuracy"), [(1, 2e-3), (3, 2e-4), (4, 1e-9), (10, 1e-9)])
def test_an_error_in_one_mode_has_the_norm_of_a_sine(reference, q, accuracy):
    equation = {"covariance": [0, 0, 1], "diffusivity": 0.01}
    section = {"J": 3, "n": [2, 4], "reference": reference, "errors": "pathwise"}
    plain, other = errors_of(equation, **section), errors_of(equation, **section, lebesgue=q)
    for name in ("final", "integrated", "pathwise"):
        assert other[name].tolist() == pytest.approx(norm_of_a_sine(q) * plain[name], rel=accuracy)
    assert set(other["case"]).isdisjoint(plain["case"])


@pytest.mark.parametrize(
    ("equation", "size", "ratio"),
    [
        ({"domain": "square", "initial": [1]}, {"J": "2x3"}, norm_of_a_sine(4) ** 2),
        ({"domain": "sphere", "initial": "z"}, {"degree": 1}, (9 / 20 / np.pi) ** 0.25),
        ({"boundary": "periodic", "initial": "exp(2*pi*i*x)"}, {"J": 3}, 1),
        ({"initial": "sin(pi*x)"}, {"J": 2, "spatial": "elements"}, 3**0.5 / 5**0.25),
        ({"initial": "sin(pi*x)"}, {"J": 3, "spatial": "differences"}, norm_of_a_sine(4)),
    ],
)
def test_the_fourth_power_in_every_space(equation, size, ratio):
    section = size | {"n": [2, 4], "reference": "next"}
    plain, other = (errors_of(equation | {"noise": 0}, **section, lebesgue=q) for q in (2, 4))
    assert other["final"].tolist() == pytest.approx(ratio * plain["final"], rel=1e-9)


@pytest.mark.system
def test_the_l1_norm_of_a_difference_of_elements():
    """The difference of two interpolants of a parabola is a hat of the height h²/4 in each cell."""
    equation = {"noise": 0, "drift": 2, "end_time": 1e4}
    errors = errors_of(equation, J=[2, 4], n=8, spatial="elements", reference="next", lebesgue=1)
    assert errors["final"].tolist() == pytest.approx(errors["h"] ** 2 / 8, rel=1e-9)


@pytest.mark.system
@pytest.mark.parametrize("reference", ["next", {"n": 64}])
def test_the_weak_error_of_a_long_average_is_that_of_the_invariant_law(reference):
    """Implicit Euler gives a mode with the rate 1 the variance 1/(2 + Δt)."""
    equation = {"eigenvalues": [1], "covariance": 1, "end_time": 16}
    errors = errors_of(equation, 1024, J=1, n=[16, 32], reference=reference, average_from="T/2")
    ours, finer = (1 / (2 + 16 / errors[name]) for name in ("n", "reference_n"))
    assert (abs(errors["weak"] - (finer - ours)) < 3.5 * errors["weak_se"]).all()
    assert (abs(errors["value"] - ours) < 3.5 * errors["value_se"]).all()
    assert (errors["weak_se"] < 0.05 * errors["weak"]).all()


def test_an_average_starts_between_nodes_and_its_functional_sees_the_time():
    equation = {"eigenvalues": [1], "noise": 0, "initial": [1]}
    section = {"J": 1, "n": [2, 4], "reference": "next", "functional": "t*norm"}
    errors = errors_of(equation, **section, average_from=0.3)

    def average(n):
        nodes, times = np.linspace(0, 1, n + 1), np.linspace(0.3, 1, 5601)
        values = np.interp(times, nodes, nodes * (1 + 1 / n) ** -np.arange(n + 1.0))
        return np.trapezoid(values, times) / 0.7

    assert errors["weak"].tolist() == pytest.approx([average(2 * n) - average(n) for n in (2, 4)])


def test_parameters_with_the_names_of_these_keys_stay_parameters():
    equation = {"covariance": 1, "noise": "lebesgue*average_from"}
    errors = errors_of(equation, J=2, n=[2, 4], lebesgue=[1, 3], average_from=7)
    assert errors["final"].tolist()[2:] == pytest.approx(3 * errors["final"][:2])


@pytest.mark.parametrize(
    ("equation", "keys", "refusal"),
    [
        ({}, {"lebesgue": 0.5}, ("lebesgue", "out-of-range", "between 1 and 32")),
        ({}, {"lebesgue": float("inf")}, ("lebesgue", "not-finite", "final_max")),
        ({}, {"lebesgue": 4, "sobolev": 1}, ("lebesgue", "conflict", "`sobolev`")),
        ({"eigenvalues": "l**2"}, {"lebesgue": 4}, ("lebesgue", "no-points", "")),
        ({}, {"lebesgue": 4, "method": "exact"}, ("method", "no-exact-value", "`lebesgue`")),
        ({}, {"average_from": 1}, ("average_from", "outside-the-run", "")),
    ],
)
def test_refusals(equation, keys, refusal):
    with refused(f"convergence.{refusal[0]}", *refusal[1:]):
        errors_of({"covariance": 1} | equation, J=2, n=[2, 4], **keys)
