"""A `linear` with coefficients that vary: the theorem, closed forms, the refusals and the notes."""

import numpy as np
import pytest
import scipy

from spde_core import Discretisation, Equation, exact_regularity, field, limits, simulate
from spde_core.checks.cautions import cautions
from spde_core.scheme.problem import Problem
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import validate_study
from tests.helpers import all_noted, ratios, refused, results, verdicts, warned

SPACES = ["spectral", "differences", "elements"]
SELF_ADJOINT = "dx((1 + x)*u_x)/10 - 3*x**2*u"
NOISE = {"covariance": "l**-2", "noise": "1 + u/2", "initial": "x"}


def sweep(keys, paths=200, **section):
    section = {"J": 8, "n": 8, "schedule": "optimal"} | section
    return ratios({"equation": NOISE | keys, "paths": paths, "sweep": section})


def final(equation, *scheme, **options):
    run = simulate(equation, Discretisation(*scheme, **options), keep="final", terms=False)
    return field(equation, run.isel(path=0, time=0), 41)


@pytest.mark.parametrize("iota", [0, 0.3])
def test_the_exact_ratio_is_that_of_a_galerkin_matrix_made_by_hand(iota):
    J, n = 6, 5
    nodes, weights = np.polynomial.legendre.leggauss(60)
    x, weights, waves = (1 + nodes) / 2, weights / 2, np.pi * np.arange(1, J + 1)[:, None]
    sines, slopes = 2**0.5 * np.sin(waves * x), 2**0.5 * waves * np.cos(waves * x)
    matrix = slopes * (1 + x) / 10 * weights @ slopes.T + sines * 3 * x**2 * weights @ sines.T
    weight = scipy.linalg.fractional_matrix_power(matrix, 2 * iota)
    step, kick = np.linalg.inv(np.eye(J) + matrix / n), np.diag(np.arange(1.0, J + 1) ** -2) / n
    covariance, lhs = np.zeros((J, J)), 0
    for _ in range(n):
        covariance = step @ (covariance + kick) @ step
        lhs += np.trace(weight @ matrix @ covariance) / n
    equation = Equation(covariance="l**-2", linear=SELF_ADJOINT)
    found = exact_regularity(equation, Discretisation(J, n), iota=iota).ratio
    assert found == pytest.approx(lhs / (n * np.trace(weight @ kick)), rel=1e-11)


@pytest.mark.parametrize("spatial", SPACES)
@pytest.mark.parametrize("noise", ["1", "1 + u/2"])
def test_a_sweep_confirms_the_bound_and_the_exact_ratio(noise, spatial):
    table = sweep({"linear": SELF_ADJOINT, "noise": noise}, spatial=spatial, iota=[0, 0.25])
    assert verdicts(table) == {"holds"}
    assert set(table["exact_verdict"]) == set(table["budget_verdict"]) == {"holds"}


SYSTEM = {"fields": ["u", "v"], "noise": {"u": "cos(v)", "v": 1}, "initial": {"u": "x"}}


@pytest.mark.parametrize(
    ("keys", "spatial"),
    [
        (SYSTEM | {"linear": {"u": "u_xx - u + v", "v": "v_xx/9 + u - v"}}, "spectral"),
        (SYSTEM | {"linear": {"u": "u_xx - u + x*v", "v": "v_xx + x*u - v"}}, "elements"),
        ({"linear": "u_xx + u_xy + u_yy", "domain": "square", "boundary": "periodic"}, "spectral"),
        ({"linear": "u_xx + u_xy + u_yy", "domain": "square", "boundary": "neumann"}, "elements"),
        ({"linear": "(1 + x)*u_xx + u_x", "boundary": "neumann"}, "spectral"),
        ({"linear": "u_xx + 15*x*u"}, "differences"),
        ({"linear": "u_xx - 2*i*u_x - u", "noise": "cos(u)/9"}, "spectral"),
        ({"linear": "laplacian(u) - z**2*u", "domain": "sphere"}, "spectral"),
    ],
    ids=["exchange", "local", "torus", "tensor", "spelt", "well", "magnetic", "sphere"],
)
def test_it_does_so_for_every_self_adjoint_operator_that_is_not_positive(keys, spatial):
    table = sweep(keys, spatial=spatial, J=9, iota=[0, 0.25])
    assert verdicts(table) == {"holds"}
    assert set(table["budget_verdict"]) == {"holds"}


@pytest.mark.parametrize("spatial", SPACES[1:])
def test_past_the_limit_of_eigenvectors_the_terms_are_the_same(spatial, monkeypatch):
    keys, section = {"linear": SELF_ADJOINT}, {"spatial": spatial, "J": 80, "iota": [0, 0.5]}
    by_modes = sweep(keys, 8, L=4, **section)
    monkeypatch.setattr(limits, "DENSE_ROWS", 10)
    by_solves = sweep(keys, 8, L=4, **section)
    np.testing.assert_allclose(by_solves[["lhs", "rhs"]], by_modes[["lhs", "rhs"]], rtol=1e-10)
    with refused("sweep.iota", "too-many-eigenpairs"):
        sweep(keys, **section | {"iota": 0.25})
    with refused("equation.linear", "no-theorem", "grow at the rate"):
        sweep({"linear": "u_xx + 30*x*u"}, **section)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"linear": "u_xx - 3*u_x"}, "first derivative"),
        ({"linear": "(1 + x)*u_xx"}, "first derivative"),
        ({"linear": "u_xx + 30*x*u"}, "grow at the rate"),
        ({"linear": "i*(u_xx - x*u)"}, "complex"),
        (SYSTEM | {"linear": {"u": "v", "v": "dx((1 + x)*u_x)"}}, "unsymmetrically"),
    ],
)
@pytest.mark.parametrize("spatial", SPACES)
def test_elsewhere_a_sweep_says_why_not(keys, reason, spatial):
    with refused("equation.linear", "no-theorem", reason):
        sweep(keys, spatial=spatial)


@pytest.mark.parametrize(
    ("spatial", "J", "tolerance"),
    [("spectral", 128, 2e-4), ("differences", 400, 1e-4), ("quadratic-elements", 60, 2e-5)],
)
def test_advection_between_walls_has_its_closed_form(spatial, J, tolerance):
    equation = Equation(linear="u_xx - 4*u_x", initial="exp(2*x)*sin(pi*x)", noise=0, end_time=0.1)
    found = final(equation, J, 2, L=1, spatial=spatial, integrator="exponential-euler")
    x = found["x"].values
    exact = np.exp(2 * x - (4 + np.pi**2) / 10) * np.sin(np.pi * x)
    np.testing.assert_allclose(found, exact, atol=tolerance)


@pytest.mark.parametrize("spatial", SPACES)
def test_a_wave_with_a_varying_speed_has_its_closed_form(spatial):
    """With s = 1 + x, the modes of (s²·u′)′ are sin(k·log s)/√s, with the frequency √(k² + ¼)."""
    mode, k = "sin(pi*log(1 + x)/log(2))/sqrt(1 + x)", np.pi / np.log(2)
    linear = {"u": "v", "v": "dx((1 + x)**2*u_x)"}
    equation = Equation(fields=["u", "v"], linear=linear, initial={"u": mode}, noise=0)
    found = final(equation, 300, 1, L=1, spatial=spatial, integrator="etd").sel(field="u")
    s = 1 + found["x"].values
    exact = np.cos(np.hypot(k, 0.5)) * np.sin(k * np.log(s)) / np.sqrt(s)
    np.testing.assert_allclose(found, exact, atol=1e-4)


def test_the_harmonic_oscillator_turns_its_ground_state():
    ground = "exp(-(x - 8)**2/2)"
    equation = Equation(linear="i*(u_xx - (x - 8)**2*u)", initial=ground, length=16, noise=0)
    found = final(equation, 64, 1, L=1, integrator="exponential-euler")
    np.testing.assert_allclose(found, np.exp(-1j - (found["x"] - 8) ** 2 / 2), atol=1e-11)


@pytest.mark.system
def test_a_known_solution_is_verified_and_measured():
    equation = {
        "linear": "dx((1 + x)*u_x) - 3*u_x - x*u",
        "solution": "exp(brownian(1)/9 - t)*sin(pi*x)",
        "noise": "u/9",
        "noise_modes": 1,
        "end_time": 0.01,
    }
    with refused("solution", "not-a-solution"):
        Equation(**equation)
    section = {"J": [8, 16, 32], "n": 400, "L": 1, "spatial": "elements", "integrator": "milstein"}
    study = {"equation": equation | {"manufactured": True}, "paths": 8, "convergence": section}
    orders = results(study).tables["orders"].set_index("error")
    assert orders.loc[["final"], "order"].tolist()[0] == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    ("keys", "key", "code", "saying"),
    [
        ({"linear": "dx((x - 0.5)*u_x)"}, "linear", "ill-posed", "at x ="),
        ({"linear": "u_xx + 3*u_xy + u_yy", "domain": "square"}, "linear", "ill-posed", "-0.5"),
        (SYSTEM | {"linear": {"u": "v", "v": "(x - 0.5)*u_xx"}}, "linear", "ill-posed", "near x"),
        ({"linear": "i*(u_xx + (1 + x)*u_x)", "boundary": "periodic"}, "linear", "ill-posed", ""),
        ({"diffusivity": "x - 0.5"}, "diffusivity", "out-of-range", "positive"),
        ({"diffusivity": "x > 0.5"}, "diffusivity", "out-of-range", "it is 0"),
        ({"linear": "u_xx + log(x - 0.5)*u"}, "linear", "out-of-range", "finite"),
        ({"linear": "-u_x"}, "linear", "wrong-inflow", "leaves at x = 1"),
        ({"linear": "-u_x", "boundary": "neumann"}, "linear", "wrong-inflow", "enters at x = 0"),
        ({"linear": "u_yy - u_x", "domain": "square"}, "linear", "wrong-inflow", "leaves"),
        (SYSTEM | {"linear": {"u": "v_x", "v": "u_x"}}, "linear", "wrong-inflow", "leaves"),
        ({"linear": "(1 + (x > 0.5))*u_xx"}, "linear", "jump-outside-a-flux", "may jump"),
        ({"linear": "(1 + x)*u_xx", "boundary": "periodic"}, "linear", "jump-outside-a-flux", ""),
        ({"linear": "-x*u_xxxx"}, "linear", "order-too-high", ""),
        ({"linear": "u_xx - u_xxx"}, "linear", "needs-periodic-sides", ""),
        ({"linear": "x*inverse_laplacian(u)"}, "linear", "order-too-high", ""),
        ({"linear": "dx(t*x*u_x)"}, "linear", "varying-coefficient", "with t"),
        ({"linear": "dy(x*u_x)"}, "linear", "no-such-direction", ""),
        ({"linear": "u_xx - integral(x)*u"}, "linear", "not-linear", ""),
        ({"linear": "z**2*laplacian(u)", "domain": "sphere"}, "linear", "wrong-domain", ""),
        ({"linear": "u_xx", "diffusivity": "1 + x"}, "linear", "conflict", r"dx\("),
        (
            {"linear": "i*dx((1 + x)*u_x)", "boundary": {"robin": 1}},
            *("boundary", "no-conormal-derivative", ""),
        ),
        (
            SYSTEM
            | {"linear": {"u": "laplacian(u) + v_xy", "v": "laplacian(v) + u_xy"}}
            | {"domain": "square", "boundary": "neumann"},
            *("linear.u", "no-conormal-derivative", "mixed"),
        ),
        (
            {"linear": "laplacian(u) + u_xy", "drift": "dx(u*u_x)"}
            | {"domain": "square", "boundary": "neumann"},
            *("drift", "oblique-wall", ""),
        ),
    ],
)
def test_refusals(keys, key, code, saying):
    with refused(key, code, saying):
        Equation(**NOISE | keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"linear": "-sin(pi*x)*u_x"},
        {"linear": "i*(2 + sin(2*pi*x))*u_xx", "boundary": "periodic"},
        {"linear": "y*u_x - x*u_y", "domain": "disc"},
        {"linear": "x**2*u_xx + x*u_x"},
        {"linear": "u_yy - y*u_x", "domain": "square", "boundary": ["periodic", "dirichlet"]},
        {"linear": "-u_xxxx - dx((1 + x)*u_x)"},
        {"linear": "u_xx + dx(dx(x**4 - x**2)*u)"},
    ],
)
def test_operators_that_only_look_ill_posed_are_taken(keys):
    assert Equation(**NOISE | keys).operator.forms


@pytest.mark.parametrize("spatial", SPACES)
def test_a_thin_layer_of_negative_diffusion_is_found(spatial):
    equation = Equation(linear="dx((1 - 2*(abs(x - 0.5) < 1e-3))*u_x)", **NOISE)
    with refused("linear", "ill-posed"):
        final(equation, 1000 if spatial != "spectral" else 8, 1, L=1, spatial=spatial)


def test_modes_have_a_limit_and_sparse_matrices_have_none():
    equation = Equation(linear=SELF_ADJOINT, **NOISE)
    with refused("J", "too-many-modes", "4,096.*differences"):
        final(equation, 4097, 1, L=1)
    assert np.isfinite(final(equation, 4097, 1, L=1, spatial="differences")).all()


@pytest.mark.parametrize(
    ("spatial", "J"), [("spectral", 20), ("differences", 19), ("elements", 20)]
)
def test_a_cell_peclet_number_above_two_gets_a_note(spatial, J, recwarn):
    with warned("unresolved-advection", "reaches 5 .* 2.5 times"):
        final(Equation(linear="u_xx/100 - u_x", **NOISE), J, 1, spatial=spatial)
    final(Equation(linear="u_xx/40 - u_x", **NOISE), J, 1, spatial=spatial)
    assert not recwarn


def note_codes(J, n=1, **keys):
    options = {name: keys.pop(name) for name in ("spatial", "integrator") if name in keys}
    problem = Problem(Equation(noise=0, **keys), Discretisation(J, n, L=1, **options))
    return {note.code: str(note) for note in cautions([problem])}


@pytest.mark.parametrize(
    ("keys", "number"),
    [
        ({"linear": "u_xx + u_yy/100 - u_x - u_y", "domain": "square"}, "12.6"),
        ({"linear": {"u": "u_xx/100 - v_x", "v": "v_xx/100 - u_x"}, "fields": ["u", "v"]}, "12.5"),
        (
            {"linear": {"u": "u_xx/100 - 9*v_x", "v": "v_xx/100 - u_x/9"}, "fields": ["u", "v"]},
            "12.5",
        ),
        ({"linear": "-1e-5*u_xxxx - u_x"}, "48.8"),
        ({"linear": "u_xx + u_yy/100 - u_x", "domain": "square"}, None),
        ({"linear": {"u": "u_xx/100 - v_x", "v": "v_xx/100"}, "fields": ["u", "v"]}, None),
        ({"linear": "-u_xxxx - u_xx - u_x"}, None),
        ({"linear": "u_xx - exp(-500*x**2)*u_x"}, None),  # whose square underflows
    ],
)
def test_the_peclet_number_is_that_of_the_worst_direction_and_characteristic(keys, number):
    """With h = 1/8 it is h·(1 + 100) on a diagonal edge, 100·h, or h³/(4·1e-5)."""
    notes = note_codes(8, spatial="elements", **keys)
    assert (f"reaches {number} " in notes["unresolved-advection"]) if number else not notes


def test_a_diffusivity_need_not_be_defined_right_beside_a_wall():
    assert not note_codes(8, spatial="elements", diffusivity="1 + sqrt(x - 1e-8)")


def test_the_advised_mesh_is_just_fine_enough_beside_a_fourth_derivative():
    keys = {"linear": "-1e-5*u_xxxx - u_x", "spatial": "elements"}
    assert " 3 times finer" in note_codes(8, **keys)["unresolved-advection"]
    assert note_codes(22, **keys)
    assert not note_codes(24, **keys)


def test_a_system_needs_as_many_values_as_characteristics_enter():
    keys = {"fields": ["u", "v"], "boundary": {"u": "dirichlet", "v": "neumann"}, "noise": 0}
    assert Equation(linear={"u": "-u_x/2 - v_x", "v": "-v_x/2 - u_x"}, **keys)
    with refused("linear", "wrong-inflow", "enters at x = 0"):
        Equation(linear={"u": "-2*u_x - v_x", "v": "-2*v_x - u_x"}, **keys)


@pytest.mark.parametrize("spatial", SPACES)
def test_a_wave_in_the_diffusivity_is_noted_until_the_answer_is_near(spatial, recwarn):
    x = (np.arange(40_000) + 0.5) / 40_000
    resistance = 1 / (1.05 + np.sin(16 * np.pi * x))
    exact = ((np.average(x, weights=resistance) - x) * resistance)[x < 0.5].sum() / len(x)
    equation = Equation(diffusivity="1.05 + sin(16*pi*x)", drift=1, noise=0, end_time=500)
    for J in (16, 24, 32):
        with warned("unresolved-coefficient", "harmonic"):
            assert abs(final(equation, J, 8, spatial=spatial)[20] / exact - 1) > 0.15
    recwarn.clear()
    assert final(equation, 256, 8, spatial=spatial)[20] == pytest.approx(exact, rel=0.05)
    assert not recwarn


@pytest.mark.parametrize(
    "kappa", ["x**4", "1 + 99*(x > 0.5)", "1 + 99*(y > x)", "1.05 + sin(pi*x)"]
)
def test_walls_jumps_and_long_waves_are_not_taken_for_such_a_wave(kappa):
    keys = {"diffusivity": kappa, "domain": "square", "boundary": "neumann"}
    assert not note_codes(16, spatial="elements", **keys)


@pytest.mark.parametrize(("integrator", "rate"), [("midpoint", 14), ("bdf2", 10)])
def test_integrators_with_stages_are_noted_where_they_outgrow_the_equation(
    integrator, rate, recwarn
):
    equation = Equation(linear=f"u_xx/100 + {rate}*u", boundary="neumann", initial=1, noise=0)
    with warned("unstable-integrator", integrator):
        assert abs(final(equation, 2, 8, integrator=integrator)).max() > 2 * np.exp(rate)
    found = final(equation, 2, 256, integrator=integrator).max()
    assert found == pytest.approx(np.exp(rate), rel=0.02)
    assert not recwarn


def test_a_study_has_that_note_where_it_applies():
    section = {"J": [8, 64], "n": 2, "spatial": "elements", "times": 1}
    study = {"equation": NOISE | {"linear": "u_xx/100 - u_x"}, "paths": 8, "statistics": section}
    table = results(study).tables["statistics"]
    assert all_noted(table[table["J"] == 8], "unresolved-advection")
    assert not all_noted(table[table["J"] == 64], "unresolved-advection")


@pytest.mark.filterwarnings("ignore::spde_core.AccuracyWarning")
def test_stability_beside_advection_is_not_read_from_the_eigenvalues(recwarn):
    """Explicit central differences need Δt ≤ h²/(2κ) and Δt ≤ 2κ/b², here 1/80 and 1/200."""
    equation = Equation(linear="u_xx/400 - u_x", **NOISE | {"noise": 0})
    scheme = {"L": 1, "spatial": "differences", "integrator": "explicit-euler"}
    with warned("unstable-integrator"):
        final(equation, 126, 100, **scheme)
    final(equation, 126, 210, **scheme)
    assert not [record for record in recwarn if record.message.code == "unstable-integrator"]


def test_a_jump_along_a_curve_gets_a_note_with_modes():
    linear = "laplacian(u) - 900*((x - 0.5)**2 + (y - 0.5)**2 < 0.01)*u"
    with warned("inaccurate-quadrature", "`linear`"):
        final(Equation(linear=linear, domain="square", **NOISE), "4x4", 1)


def test_a_small_advection_is_not_lost_beside_a_high_derivative():
    """Among so many modes its entries are within the rounding of the largest."""
    equation = Equation(linear="-u_xxxx - u_x/1000", initial="sin(pi*x)", noise=0, end_time=0.01)
    coarse, fine = (final(equation, J, 1, L=1) for J in (64, 1200))
    without = final(equation.replaced(linear="-u_xxxx"), 64, 1, L=1)
    assert abs(fine - coarse).max() < 1e-3 * abs(without - coarse).max()


def test_exact_ratios_add_up_over_fields_that_elements_take_in_different_ways():
    linear = {"u": "dx((1 + 5*x)*u_x)", "v": "-v_xxxx/99"}
    scheme = Discretisation(8, 4, spatial="elements")
    both = exact_regularity(Equation(fields=["u", "v"], linear=linear, covariance="l**-2"), scheme)
    alone = [
        exact_regularity(Equation(fields=[name], linear=text, covariance="l**-2"), scheme).lhs
        for name, text in linear.items()
    ]
    assert both.lhs == pytest.approx(sum(alone), rel=1e-10)


def test_cross_diffusion_between_unlike_conditions_is_not_self_adjoint():
    keys = SYSTEM | {"linear": {"u": "u_xx + v_xx/3", "v": "v_xx + u_xx/3"}}
    with refused("equation.linear", "no-theorem", "different boundary conditions"):
        sweep(keys | {"boundary": {"u": "dirichlet", "v": "neumann"}}, spatial="elements")


def test_the_note_rounds_its_advice_up():
    with warned("unresolved-advection", "reaches 2.09 .* 1.1 times"):
        final(Equation(linear="u_xx - 20.9*u_x", **NOISE), 10, 1, spatial="elements")


def test_the_radial_heat_equation_has_its_bessel_mode(recwarn):
    k = scipy.special.jn_zeros(1, 1)[0]
    keys = {"initial": f"besselj(0, {k}*x)", "boundary": "neumann", "end_time": 0.05}
    equation = Equation(linear="u_xx + u_x/x", noise=0, **keys)
    found = final(equation, 48, 1, L=1, integrator="etd")
    exact = np.exp(-0.05 * k**2) * scipy.special.j0(k * found["x"].values)
    np.testing.assert_allclose(found, exact, atol=1e-5)
    assert not recwarn


@pytest.mark.parametrize("spatial", [*SPACES, "lumped-elements"])
def test_a_potential_may_be_singular_where_the_field_is_zero(spatial, recwarn):
    """x·exp(−x) is the ground state of hydrogen, for which u″ + 2u/x = u."""
    keys = {"initial": "x*exp(-x)", "length": 16, "end_time": 0.5}
    equation = Equation(linear="u_xx + 2*u/x - u", noise=0, **keys)
    found = final(equation, 400, 8, L=1, spatial=spatial)
    np.testing.assert_allclose(found, found["x"] * np.exp(-found["x"]), atol=2e-4)
    assert not recwarn


def test_a_singularity_that_the_modes_do_not_cancel_is_refused():
    with refused("linear", "infinite-integral", "x = 0"):
        final(Equation(linear="dx(u_x/x)", **NOISE), 8, 1)


def test_the_velocity_on_a_wall_must_be_the_rate_of_the_displacement():
    wave = {"fields": ["u", "v"], "linear": {"u": "2*v", "v": "u_xx"}, "noise": 0}
    with refused("boundary.left", "unlike-wave", r"0.5\*cos\(t\).*value 0"):
        Equation(boundary={"left": {"value": {"u": "sin(t)"}}}, **wave)
    assert Equation(boundary={"left": {"value": {"u": "sin(t)", "v": "cos(t)/2"}}}, **wave)
    with refused("boundary.left", "unlike-wave"):
        Equation(
            boundary={"u": {"all": "dirichlet", "left": {"value": "t"}}, "v": "dirichlet"}, **wave
        )


def test_the_rate_of_a_displacement_has_all_the_terms_of_its_equation():
    wave = {"fields": ["u", "v"], "linear": {"u": "(1 + x)*v - u", "v": "u_xx"}, "noise": 0}
    for velocity in (0, "2*t", "t"):
        with refused("boundary.right", "unlike-wave"):
            Equation(boundary={"right": {"value": {"u": "t**2", "v": velocity}}}, **wave)
    assert Equation(boundary={"right": {"value": {"u": "t**2", "v": "t + t**2/2"}}}, **wave)


def test_a_steady_velocity_on_a_wall_at_rest_is_noted(recwarn):
    wave = {"fields": ["u", "v"], "linear": {"u": "v", "v": "u_xx"}, "noise": 0}
    with warned("unlike-wave", "boundary.left.*is 0 there.*value 1"):
        final(Equation(boundary={"left": {"value": {"v": 1}}}, **wave), 4, 2, spatial="elements")
    final(Equation(boundary={"left": {"value": {"u": 1}}}, **wave), 4, 2, spatial="elements")
    assert not recwarn


@pytest.mark.parametrize(
    ("linear", "middle"),
    [
        ("dx(sqrt(x)*u_x)", 1 - 0.5**0.5),
        ("x*u_xx", 0.5),
        ("x*u_xx + u_x/2", 1 - 0.5**0.5),
        ("dx(x*u_x)", None),
        ("x*u_xx + 2*u_x", None),
        ("u_xx + u_x/x", None),
    ],
)
@pytest.mark.filterwarnings("ignore::spde_core.AccuracyWarning")
def test_a_value_is_noted_just_if_no_bounded_steady_state_has_it(linear, middle):
    boundary = {"left": {"value": 1}, "right": {"value": 0}}
    equation = Equation(linear=linear, boundary=boundary, noise=0, end_time=1000)
    if middle is None:
        with warned("unheld-value", "x = 0"):
            coarse, fine = (final(equation, J, 4, spatial="elements")[20] for J in (8, 128))
        assert abs(fine) < 0.7 * abs(coarse) + 1e-12
    else:
        problem = Problem(equation, Discretisation(4, 1, spatial="elements"))
        assert "unheld-value" not in [note.code for note in cautions([problem])]
        assert final(equation, 128, 4, spatial="elements")[20] == pytest.approx(middle, abs=0.02)


@pytest.mark.parametrize("spatial", SPACES)
def test_the_default_walls_of_legendres_operator_are_noted(spatial, recwarn):
    keys = {"linear": "dx(x*(1 - x)*u_x)", "noise": 0, "initial": 1}
    with warned("unheld-value", "neumann"):
        final(Equation(**keys), 8, 4, spatial=spatial)
    np.testing.assert_allclose(
        final(Equation(**keys, boundary="neumann"), 8, 4, spatial=spatial), 1
    )
    assert not recwarn


@pytest.mark.parametrize(
    "keys",
    [
        {"linear": "i*(u_xx - x**2*u)"},
        {"linear": "i*(u_xx + u_x/(1 + x))"},
        {"linear": "-u_xxx - dx(sin(2*pi*x)*u)", "boundary": "periodic"},
        {"fields": ["u", "v"], "linear": {"u": "v", "v": "-u_xxxx - x*v"}},
    ],
    ids=["potential", "radial", "dispersion", "beam"],
)
@pytest.mark.parametrize("spatial", SPACES[:2])
def test_an_exponential_takes_modes_that_turn_thousands_of_times(keys, spatial):
    """SciPy's exponential is of the assembled matrix, which the manufactured solutions test."""
    equation = Equation(noise=0, initial=1, **keys)
    scheme = Discretisation(41, 1, L=1, spatial=spatial, integrator="exponential-euler")
    problem = Problem(equation, scheme)
    by_solves = Problem(equation, Discretisation(41, 1, L=1, spatial=spatial)).linear
    matrix = by_solves.apply(by_solves.factor(np.negative, 1.0), np.eye(problem.spaces.rows))
    run = simulate(equation, scheme, keep="final", terms=False)["coefficients"].values.ravel()
    found = np.append(run.real, run.imag) if equation.fields.is_complex else run
    np.testing.assert_allclose(found, scipy.linalg.expm(matrix) @ problem.initial.mean, atol=1e-6)


@pytest.mark.parametrize(
    ("spatial", "J"), [("spectral", 16), ("differences", 16), ("elements", 16)]
)
def test_growth_that_only_the_space_has_gets_a_note(spatial, J, recwarn):
    """The string moves faster than its waves, whose speeds are 1 and 3."""
    keys = {"fields": ["u", "v"], "linear": {"u": "v", "v": "-3*u_xx - 4*v_x"}, "noise": 0}
    equation = Equation(boundary="periodic", initial={"u": "sin(2*pi*x)"}, **keys)
    found = final(equation, 15, 1, L=1, integrator="etd").sel(field="u")
    np.testing.assert_allclose(found, np.sin(2 * np.pi * found["x"]), atol=1e-10)
    assert not recwarn
    with warned("spurious-growth"):
        final(equation, J, 20, L=1, spatial=spatial, integrator="etd")


@pytest.mark.filterwarnings("ignore::spde_core.AccuracyWarning")
def test_a_growth_that_passes_is_taken_in_short_steps_or_refused():
    """A constant c·u only multiplies the solution by exp(c·t), while the pulse leaves."""
    keys = {"initial": "sin(pi*x)", "noise": 0, "end_time": 2}
    scheme = {"L": 1, "spatial": "elements", "integrator": "etd"}
    growing = Equation(linear="u_xx/200 - u_x + 30*u", **keys)
    with refused("integrator", "too-much-growth", "4 times"):
        final(growing, 200, 2, **scheme)
    plain = final(Equation(linear="u_xx/200 - u_x", **keys), 200, 40, **scheme)
    np.testing.assert_allclose(final(growing, 200, 16, **scheme), np.exp(60) * plain, atol=1e7)


@pytest.mark.parametrize("spatial", SPACES)
def test_a_step_past_the_pole_of_a_growing_mode_gets_a_note_beside_advection(spatial):
    with warned("unstable-integrator", "wrong sign"):
        final(Equation(linear="u_xx - u_x + 30*u", **NOISE), 16, 4, spatial=spatial)


def test_a_pulse_on_the_boundary_between_the_time_nodes_gets_a_note():
    equation = {"noise": 0, "boundary": {"left": {"flux": "50*(abs(t - 0.33) < 0.01)"}}}
    section = {"spatial": "elements", "J": 4, "n": 10, "times": [1], "observables": "integral(u)"}
    table = results({"equation": equation, "statistics": section}).tables["statistics"]
    assert all_noted(table[table["time"] == 1], "unseen-step-error", r"boundary.*\+(1|0.9)")


def test_an_expectation_starts_with_steps_that_see_a_pulse_on_the_boundary():
    flux = "200*(abs(t - 0.336) < 0.0025)"
    equation = {"covariance": "l**-4", "noise": 0.01, "boundary": {"left": {"flux": flux}}}
    section = {"spatial": "elements", "functional": "integral(u)", "tolerance": 0.1}
    study = validate_study({"equation": equation, "expectation": section})
    first, *_ = Expansion(study).cases.values()
    assert first.scheme.steps.max() >= 200
    assert first.scheme.solution_size.count < 16


THIN_LAYER = "(abs(x - 0.51) < 0.004)"


@pytest.mark.parametrize(
    ("keys", "spatial"),
    [
        ({"linear": f"u_xx - 1e3*{THIN_LAYER}*u"}, "differences"),
        *(({"diffusivity": f"1 - 0.999*{THIN_LAYER}"}, spatial) for spatial in SPACES),
        *(({"diffusivity": "1/(2 + 1.9*cos(256*pi*x))"}, spatial) for spatial in SPACES),
        ({"diffusivity": f"1 - 0.999*{THIN_LAYER}", "length": [1, 2]}, "differences"),
    ],
)
@pytest.mark.filterwarnings("ignore:The diffusion in")
def test_a_feature_of_a_coefficient_that_the_space_misses_gets_a_note(keys, spatial):
    with warned("inaccurate-quadrature", "layer"):
        final(Equation(boundary="neumann", **NOISE | keys), 36, 1, spatial=spatial)


@pytest.mark.parametrize("spatial", SPACES[:2])
@pytest.mark.parametrize("kappa", ["1 + 9*(x > 0.3)", "x", "2 + sin(8*pi*x)", "0.001 + x"])
def test_features_that_refinement_shows_get_none(kappa, spatial, recwarn):
    boundary = "neumann" if kappa == "x" else "dirichlet"  # a wall with no diffusion holds no value
    final(Equation(diffusivity=kappa, boundary=boundary, **NOISE), 32, 1, spatial=spatial)
    assert not recwarn
