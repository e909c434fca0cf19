"""Errors against `solution`, which are held to closed forms that share no code with them."""

import numpy as np
import pytest
import scipy

from spde_core.observers.solution.norm import SeparatedError, SolutionNorm
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import validate_study
from tests import faults
from tests.helpers import codes, convergence, noted, refused, verdicts

SIGMA, RATE = 0.5, 0.1 * np.pi**2
GEOMETRIC = {
    "diffusivity": 0.1,
    "noise": "u/2",
    "noise_modes": 1,
    "solution": "exp(brownian(1)/2 - t/8 - pi**2*t/10)*sqrt(2)*sin(pi*x)",
}
PARABOLA = {"noise": 0, "solution": "x*(1 - x)", "manufactured": True, "end_time": 1e4}
"""It is steady, and a few long steps bring a scheme to its Ritz projection."""


def errors_of(equation, paths=2, **section):
    errors, orders = convergence({"paths": paths, "equation": equation, "convergence": section})
    assert verdicts(errors) == {"holds"}
    assert set(errors["reference"]) == {"solution"}
    return errors, orders


def geometric_errors(nodes, is_milstein):
    """The final, integrated and weak error, from E u², E u·X and E X² step by step."""
    steps = np.diff(nodes)
    of_noise = 1 + SIGMA**2 * steps + is_milstein * SIGMA**4 * steps**2 / 2
    damping = np.exp(-RATE * steps) if is_milstein else 1 / (1 + RATE * steps)
    cross = np.cumprod([1, *of_noise * np.exp(-RATE * steps) * damping])
    square = np.cumprod([1, *of_noise * damping**2])
    growth = SIGMA**2 - 2 * RATE
    held = square[:-1] @ steps - 2 * cross[:-1] @ (1 - np.exp(-RATE * steps)) / RATE
    final = np.exp(growth) - 2 * cross[-1] + square[-1]
    return np.sqrt(final), np.sqrt(np.expm1(growth) / growth + held), np.exp(growth) - square[-1]


@pytest.mark.parametrize("power", [1, 2])
def test_euler_and_milstein_against_a_geometric_brownian_motion(power):
    steps, grid = [3, 16, 40], "equidistant" if power == 1 else {"nodes": "s**2"}
    integrators = ["implicit-euler", "milstein"]
    errors, _ = errors_of(GEOMETRIC, 2048, J=1, n=steps, integrator=integrators, grid=grid)
    expected = [
        geometric_errors(np.linspace(0, 1, n + 1) ** power, is_milstein)
        for is_milstein in (False, True)
        for n in steps
    ]
    for name, values in zip(("final", "integrated", "weak"), np.transpose(expected), strict=True):
        assert (abs(errors[name] - values) < 3.5 * errors[f"{name}_se"]).all()
    assert (errors["integrated_se"] < 0.02 * errors["integrated"]).all()


@pytest.mark.system
def test_the_orders_one_half_and_one():
    equation = GEOMETRIC | {"diffusivity": 0.01}
    equation["solution"] = equation["solution"].replace("t/10", "t/100")
    integrators, steps = ["implicit-euler", "milstein"], [16, 32, 64, 128, 256]
    _, orders = errors_of(equation, 4096, J=2, n=steps, integrator=integrators)
    for integrator, expected in zip(integrators, (0.5, 1), strict=True):
        fit = orders.loc[(integrator, "final", "n")]
        assert abs(fit["order"] - expected) < 0.005 + 3 * fit["order_se"] < 0.06
        assert fit["notes"] == ""


@pytest.mark.system
@pytest.mark.parametrize(
    ("domain", "shape", "sizes"),
    [("interval", "sin(pi*x)*exp(x)", [6, 12, 24]), ("square", "sin(pi*x)*sin(pi*y)", [6, 12])],
)
@pytest.mark.parametrize(("spatial", "order"), [("elements", 2), ("quadratic-elements", 3)])
@pytest.mark.parametrize("sobolev", [0, 1])
def test_the_orders_of_elements_with_noise(domain, shape, sizes, spatial, order, sobolev):
    equation = {"domain": domain, "noise": "u/2", "noise_modes": 1, "end_time": 0.005}
    equation |= {"solution": f"exp(brownian(1)/2)*{shape}", "manufactured": True}
    equation |= {"calculus": "stratonovich"}
    section = {"J": sizes, "n": 64, "spatial": spatial, "integrator": "midpoint"}
    _, orders = errors_of(equation, 32, **section, sobolev=sobolev)
    fit = orders.loc[("midpoint", "final", "h")]
    assert fit["order"] == pytest.approx(order - sobolev, abs=0.1)
    assert set(codes(fit["notes"])) <= {"few-paths"}


@pytest.mark.system
@pytest.mark.parametrize(("sobolev", "order"), [(0, 4 / 3), (1, 2 / 3)])
def test_the_corner_of_the_l_shape_lowers_the_order(sobolev, order):
    singular = "(x**2 + y**2)**(1/3)*sin(pi/2 + 2/3*arctan2(-x - y, y - x))"
    equation = {"domain": "l-shape", "noise": 0, "boundary": {"value": singular}}
    equation |= {"solution": singular, "end_time": 1e4}
    _, orders = errors_of(equation, refinements=[3, 4, 5], n=4, sobolev=sobolev)
    assert orders.loc[("uniform", "final", "h"), "order"] == pytest.approx(order, abs=0.04)


@pytest.mark.system
@pytest.mark.parametrize("order", [0, 1, 0.5, -1])
def test_the_error_includes_the_modes_that_the_space_lacks(order):
    errors, _ = errors_of(PARABOLA, J=[1, 5], n=8, sobolev=order)
    j = np.arange(1, 2_000_000, 2.0)
    squares = 32 / (np.pi * j) ** 6
    tails = [np.sqrt((squares * (np.pi * j) ** (2 * order))[j > J].sum()) for J in (1, 5)]
    assert errors["final"].tolist() == pytest.approx(tails, rel=1e-7 if order in (0, 1) else 1e-4)
    assert errors["integrated"].tolist() == pytest.approx(100 * errors["final"], rel=1e-9)
    assert errors["weak"].tolist() == pytest.approx(
        [squares[j > J].sum() for J in (1, 5)], rel=1e-7
    )


@pytest.mark.system
@pytest.mark.parametrize(
    ("keys", "column", "constant", "order"),
    [
        ({}, "final", 30**-0.5, 2),
        ({"sobolev": 1}, "final", 3**-0.5, 1),
        ({"errors": "final_max"}, "final_max", 1 / 4, 2),
        ({"lebesgue": 1}, "final", 1 / 6, 2),
        ({"lebesgue": 6}, "final", scipy.special.beta(7, 7) ** (1 / 6), 2),
        ({"functional": "integral(u)"}, "weak", 1 / 6, 2),
        ({"functional": "integral(u_x**2)"}, "weak", 1 / 3, 2),
        ({"functional": "integral((x < 1/3)*u)", "J": [3, 6]}, "weak", 1 / 18, 2),
        ({"functional": "at(u, 0.1)", "J": [5, 15]}, "weak", 1 / 4, 2),
    ],
)
def test_linear_elements_interpolate_a_parabola(keys, column, constant, order):
    """In each cell the error is then s·(h − s)."""
    errors, _ = errors_of(PARABOLA, **{"J": [2, 5], "n": 8, "spatial": "elements"} | keys)
    assert errors[column].tolist() == pytest.approx(constant * errors["h"] ** order, rel=1e-8)


@pytest.mark.system
def test_values_on_the_boundary_and_fields_that_do_not_count():
    equation = PARABOLA | {"fields": ["u", "v"], "boundary": {"value": {"u": "x", "v": "3*x"}}}
    equation["solution"] = {"u": "x**2", "v": "3*x**2"}
    section = {"J": [2, 4], "n": 8, "spatial": "elements"}
    for sobolev, squares in [
        (0, lambda h: 10 * h**4 / 30),
        ({"v": 0}, lambda h: 9 * h**4 / 30),
        ({"u": 1, "v": 0}, lambda h: h**2 / 3 + 9 * h**4 / 30),
    ]:
        errors, _ = errors_of(equation, **section, sobolev=sobolev)
        assert errors["final"].tolist() == pytest.approx(np.sqrt(squares(errors["h"])), rel=1e-9)


@pytest.mark.system
@pytest.mark.parametrize(
    ("equation", "size", "rate", "laplacian"),
    [
        ({"domain": "sphere", "solution": "exp(-2*t)*z*sqrt(3/4/pi)"}, {"degree": 1}, 2, 2),
        (
            {"boundary": "periodic", "linear": "i*u_xx/10", "solution": "exp(2*pi*i*(x - pi*t/5))"},
            {"J": 3},
            0.4j * np.pi**2,
            4 * np.pi**2,
        ),
        ({"boundary": "neumann", "damping": 1, "solution": "exp(-t)"}, {"J": 2}, 1, 1),
    ],
)
def test_one_decaying_mode_in_h1_with_all_errors_in_time(equation, size, rate, laplacian):
    section = size | {"n": [3, 8], "sobolev": 1, "errors": ["largest", "pathwise"]}
    errors, _ = errors_of(equation | {"noise": 0}, **section)
    for row in errors.itertuples():
        held = (1 + rate / row.n) ** -np.arange(row.n + 1.0)
        at_nodes = np.sqrt(laplacian) * abs(held - np.exp(-rate * np.linspace(0, 1, row.n + 1)))
        nodes, weights = np.polynomial.legendre.leggauss(20)
        times = (np.arange(row.n)[:, None] + (nodes + 1) / 2) / row.n
        integral = (abs(held[:-1, None] - np.exp(-rate * times)) ** 2 @ weights).mean() / 2
        assert row.final == pytest.approx(at_nodes[-1], rel=1e-9)
        assert row.largest == row.pathwise == pytest.approx(at_nodes.max(), rel=1e-9)
        assert row.integrated == pytest.approx(np.sqrt(laplacian * integral), rel=1e-9)


@pytest.mark.system
def test_a_solution_that_does_not_separate_has_the_errors_of_a_spelling_that_does():
    transport = {"noise": "u_x/10", "noise_modes": 1, "calculus": "stratonovich"}
    transport |= {"boundary": "periodic", "linear": 0}
    phase, section = "2*pi*(x + brownian(1)/10)", {"J": 3, "n": [4, 8], "integrator": "midpoint"}
    separable, inseparable = (
        errors_of(transport | {"solution": formula}, 64, **section)[0]
        for formula in (f"sin({phase})", f"log(exp(sin({phase})))")
    )
    for name in ("final", "integrated"):
        assert separable[name].tolist() == pytest.approx(inseparable[name].tolist(), rel=1e-9)


def test_the_integrated_error_follows_a_solution_that_the_steps_do_not():
    decay = {"noise": 0, "solution": "exp(-400*pi**2*t)*sin(20*pi*x)"}
    errors, orders = errors_of(decay, J=[4, 8], n=16)
    assert errors["integrated"].tolist() == pytest.approx([1 / (40 * np.pi)] * 2, rel=1e-7)
    assert codes(orders.loc[("uniform", "weak", "J"), "notes"]) == ["only-rounding"]

    wave = {"noise": 0, "linear": "i*u_xx", "solution": "exp(-16*i*pi**2*t)*sin(4*pi*x)"}
    errors, _ = errors_of(wave, J=4, n=[4, 16], integrator="exponential-euler")
    angles = 16 * np.pi**2 / errors["n"]
    assert errors["integrated"].tolist() == pytest.approx(np.sqrt(1 - np.sin(angles) / angles))


@pytest.mark.system
def test_the_maximum_norm_finds_a_narrow_peak_of_the_solution():
    peak = {"noise": 0, "linear": 0, "solution": "exp(-((x - 0.37)/0.001)**2)"}
    errors, _ = errors_of(peak, J=[1, 2], n=1, errors="final_max")
    assert errors["final_max"].tolist() == pytest.approx([1, 1], abs=0.02)


@pytest.mark.system
def test_a_front_that_moves_and_that_the_space_does_not_resolve():
    """Without A, each step adds the projected source, so the scheme is easy to follow."""
    equation = {"noise": 0, "linear": 0, "boundary": "neumann", "manufactured": True}
    equation |= {"solution": "exp(-(40*(x - 0.3 - 0.4*t))**2)"}
    errors, _ = errors_of(equation, J=1, n=[2, 4], errors="largest")
    x = (np.arange(4000) + 0.5) / 4000
    variance = np.exp(-((40 * (x - 0.5)) ** 2)).var()  # the mean is steady, and is all that J has
    for name in ("final", "integrated", "largest"):
        assert errors[name].tolist() == pytest.approx([np.sqrt(variance)] * 2, rel=1e-4)


def test_levels_with_steps_of_their_own_and_one_that_the_scheme_lacks():
    """With A = 0, a level is exact at its nodes, and misses the increment of its open step."""
    modes = ["sqrt(2)*sin(pi*x)", "sqrt(2)*sin(2*pi*x)", "sqrt(2)*sin(3*pi*x)"]
    solution = " + ".join(f"brownian({l})*{mode}" for l, mode in enumerate(modes, start=1))
    equation = {"linear": 0, "covariance": [1, 1, 1], "solution": solution}
    errors, orders = errors_of(equation, 2048, J=3, L=2, n=[4, 6], schedule="n/l")
    assert (abs(errors["final"] - 1) < 3.5 * errors["final_se"]).all()
    expected = np.sqrt((1 / errors["n"] + 2 / errors["n"] + 1) / 2)
    assert (abs(errors["integrated"] - expected) < 3.5 * errors["integrated_se"]).all()
    assert noted(orders.loc[("n/l", "final", "n"), "notes"], "error-floor", "`L`")


def test_the_weak_error_of_a_time_average():
    start, steps = 0.3, [4, 16]
    errors, _ = errors_of(GEOMETRIC, 1024, J=1, n=steps, average_from=start)
    growth = SIGMA**2 - 2 * RATE
    true = (np.exp(growth) - np.exp(growth * start)) / growth / (1 - start)
    for row in errors.itertuples():
        squares = ((1 + SIGMA**2 / row.n) / (1 + RATE / row.n) ** 2) ** np.arange(row.n + 1)
        times = np.linspace(start, 1, 100_001)
        ours = np.interp(times, np.linspace(0, 1, row.n + 1), squares).mean()
        assert abs(row.weak - (true - ours)) < 3.5 * row.weak_se < 0.3 * abs(true - ours)
        assert abs(row.value - ours) < 3.5 * row.value_se


@pytest.mark.system
def test_a_callable_and_an_inverse_laplacian_take_the_projection():
    errors, _ = errors_of(PARABOLA, J=[1, 3], n=8, functional=lambda c: c[:, 2])
    assert errors["weak"].tolist() == pytest.approx([np.sqrt(32) / (3 * np.pi) ** 3, 0], abs=1e-12)
    errors, _ = errors_of(PARABOLA, J=[1, 3], n=8, functional="integral(u*inverse_laplacian(u))")
    j = np.arange(1, 2001, 2.0)
    expected = [-(32 / (np.pi * j[j > J]) ** 8).sum() for J in (1, 3)]
    assert errors["weak"].tolist() == pytest.approx(expected, rel=1e-6)


@pytest.mark.system
def test_a_size_that_is_not_refined_is_named_as_a_floor():
    heat = {"noise": 0, "solution": "exp(-pi**2*t)*sin(pi*x)", "end_time": 0.1}
    for section, size in [({"J": 3, "n": [32, 64]}, "J"), ({"J": [16, 32], "n": 4}, "n")]:
        _, orders = errors_of(heat, spatial="elements", **section)
        assert noted(orders.xs("final", level="error")["notes"].iloc[0], "error-floor", f"`{size}`")
    _, orders = errors_of(heat, spatial="elements", J=[4, 8], n=32)
    assert noted(orders.loc[("uniform", "final", "h"), "notes"], "error-floor", "cancels")
    _, orders = errors_of(heat, J=3, n=[32, 64])
    assert set(orders["notes"]) == {""}


@pytest.mark.system
def test_differences_get_no_advice_on_a_quadrature():
    equation = {"noise": 0, "length": [1, 3], "boundary": "neumann", "manufactured": True}
    equation["solution"] = "exp(t*cos(pi*x)*cos(pi*y/3))"
    _, orders = errors_of(equation, spatial="differences", J=[9, 36], n=4)
    assert "quadrature-floor" not in codes(orders.loc[("uniform", "final", "J"), "notes"])


@pytest.mark.system
@pytest.mark.parametrize("spatial", ["spectral", "elements", "quadratic-elements"])
@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
def test_the_h1_error_has_its_quick_form_and_a_mean(spatial, boundary):
    """Only the constant mode is wrong at first, and the replay holds the rest to the definition."""
    equation = {"noise": 0, "boundary": boundary, "length": [1, 2], "manufactured": True}
    equation["solution"] = "t**2 + 1e-5*cos(2*pi*x)*cos(pi*y)"
    section = {"J": 5, "n": [2, 4], "spatial": spatial, "sobolev": 1}
    errors, _ = errors_of(equation, **section)
    assert errors["final"].tolist() == pytest.approx(np.sqrt(2) / errors["n"], rel=1e-7)
    study = validate_study({"equation": equation, "convergence": section})
    (case,) = Expansion(study).cases.values()
    assert isinstance(SolutionNorm(case.problem, case.measures).quick, SeparatedError)


@pytest.mark.system
def test_another_reference_may_be_asked_for_beside_a_solution():
    for given, expected in [("next", "next"), ({"n": 16}, "finer")]:
        section = {"J": 1, "n": [2, 4], "reference": given}
        errors, _ = convergence({"paths": 8, "equation": GEOMETRIC, "convergence": section})
        assert set(errors["reference"]) == {expected}


def test_the_replay_sees_a_fault_in_the_quick_form(monkeypatch):
    faults.larger_parts_along_a_solution(monkeypatch)
    study = {"paths": 8, "equation": GEOMETRIC, "convergence": {"J": 2, "n": [2, 4]}}
    assert set(convergence(study)[0]["replay_verdict"]) == {"violated"}


def test_a_norm_that_cannot_be_had_is_refused():
    equation = {"domain": "square", "noise": 0, "solution": "exp(-2*pi**2*t)*sin(pi*x)*sin(pi*y)"}
    with refused("convergence.sobolev", "too-many-eigenpairs", "`reference: next`"):
        errors_of(equation, J=[4, 32], n=2, spatial="elements", sobolev=-1)
    with refused("convergence.sobolev", "infinite"):
        errors_of(equation, J=[2, 4], n=2, spatial="elements", sobolev=1.5)


def test_a_probe_whose_norm_cannot_be_had_is_left_out():
    equation = {"domain": "square", "noise": 0, "solution": "exp(-2*pi**2*t)*sin(pi*x)*sin(pi*y)"}
    section = {"J": 16, "n": [2, 4], "spatial": "elements", "sobolev": -1}
    study = validate_study({"equation": equation, "convergence": section})
    (case,) = Expansion(study).cases.values()
    assert case.probes == [None]


def test_a_refusal_names_the_swept_value_that_fails():
    heat = {"noise": 0, "solution": "exp(-a*pi**2*t)*sin(pi*x)"}
    with refused("equation.solution", "not-a-solution", "with a = 2, "):
        errors_of(heat, J=1, n=[2, 4], a=[1, 2])
