"""Several fields, complex ones, operators in the drift, and the forms of the noise."""

import pickle

import numpy as np
import pytest

from spde_core import (
    Discretisation,
    Equation,
    Integrator,
    PathOverflowError,
    field,
    simulate,
)
from spde_core.equation.fields import projection
from spde_core.scheme.integrators import INTEGRATORS
from tests import faults
from tests.helpers import convergence, ratios, refused, results, verdicts

WAVE = {"fields": ["u", "v"], "linear": {"u": "v", "v": "u_xx"}, "covariance": "l**-2"}
PAIR = {"fields": ["a", "b"], "linear": {"a": "a_xx/10", "b": "b_xx/30 - b"}, "covariance": "l**-2"}
PAIR |= {"drift": {"a": "b - a**3", "b": "a*t"}, "initial": {"a": "sin(pi*x)", "b": [0, 0.5]}}
NLS = {"boundary": "periodic", "linear": "i*u_xx/20", "drift": "i*abs(u)**2*u", "noise": "-i*u/2"}
NLS |= {"initial": "1 + exp(2*pi*i*x)/2", "covariance": "l**-3"}
MASS = {"boundary": "neumann", "covariance": "l**-2", "initial": "1 + x", "end_time": 0.02}
CAHN_HILLIARD = MASS | {"linear": "-u_xxxx/50", "drift": "laplacian(u**3 - u)/20", "noise": 0.3}
CAHN_HILLIARD |= {"noise_form": "divergence"}
DEAN_KAWASAKI = MASS | {"noise": "sqrt(max(u, 0))/9", "noise_form": "divergence"}
EQUATIONS = {
    "wave": WAVE | {"drift": {"v": "-sin(u)"}, "noise": {"v": "1 + u_x/4"}, "initial": {"u": [1]}},
    "pair": PAIR | {"noise": {"a": "cos(a)/2", "b": 0.3}},
    "crossed": PAIR | {"noise": {"a": "b/2", "b": "a/2"}, "calculus": "stratonovich"},
    "complex": NLS | {"wiener": "complex", "initial_covariance": "l**-4/9"},
    "flux": CAHN_HILLIARD,
}
REFUSED = {"splitting": EQUATIONS, "accelerated": EQUATIONS, "milstein": ["crossed"]}


def coefficients(keys, J=4, steps=3, paths=8, integrator="implicit-euler", **options):
    scheme = Discretisation(J, steps, integrator=integrator, **options)
    return simulate(Equation(**keys), scheme, paths=paths, terms=False)["coefficients"]


def drift_of(J, spatial="spectral", **keys):
    """The field of P f at the initial value."""
    equation = Equation(**{"covariance": 1, "noise": 0, "linear": 0} | keys)
    run = simulate(equation, Discretisation(J, 1, spatial=spatial), terms=False).isel(path=0)
    return equation, run.diff("time").isel(time=0)


@pytest.mark.parametrize("name", EQUATIONS)
@pytest.mark.system
def test_every_integrator_converges_to_the_same_paths_or_says_why_it_cannot(name):
    takers = [own for own in INTEGRATORS if name not in REFUSED.get(own, ())]
    for integrator in INTEGRATORS.keys() - takers:
        with refused("integrator", "unsupported", f"{integrator} .*Use "):
            coefficients(EQUATIONS[name], integrator=integrator)
    equation = Equation(**{"end_time": 0.25} | EQUATIONS[name])
    shape = (2, 8, 256, equation.noise.forcing.motions)
    fine = np.random.default_rng(0).normal(0, (equation.end_time / 256) ** 0.5, shape)

    def final(integrator, n):
        scheme = Discretisation(3, [n, n], integrator=integrator, spatial="differences")
        increments = list(fine.reshape(2, 8, n, -1, shape[-1]).sum(axis=3))
        run = simulate(equation, scheme, increments=increments, keep="final", terms=False)
        return run["coefficients"].values

    reference = final("heun", 256)
    for integrator in takers:
        coarse, finer = (np.linalg.norm(final(integrator, n) - reference) for n in (16, 128))
        assert finer < min(0.6 * coarse, 0.2 * np.linalg.norm(reference)), integrator


@pytest.mark.parametrize("name", EQUATIONS)
@pytest.mark.system
def test_the_replay_follows(name):
    kinds = ["tamed-crank-nicolson", "drift-implicit", "bdf2", "midpoint"]
    section = {"J": [3, 5], "n": [4, 8], "integrator": kinds, "reference": {"J": 7, "n": 16}}
    section |= {"errors": ["pathwise", "final_max"], "sobolev": 1}
    errors, _ = convergence({"paths": 8, "equation": EQUATIONS[name], "convergence": section})
    assert verdicts(errors) == {"holds"}
    assert errors["quadrature_error"].max() < 1e-4


@pytest.mark.parametrize("name", ["wave", "complex"])
def test_the_compiled_formulas_give_the_same_paths_and_are_replayed(name, monkeypatch):
    keys = EQUATIONS[name] | {"drift": {"u": "x*t*u + log(1 + abs(u)**2) - integral(u)*cos(x)"}}
    found = []
    for least in (10**9, 16):
        monkeypatch.setattr(projection, "_LEAST_COMPILED", least)
        found.append([coefficients(keys, 5, steps, quadrature=61) for steps in (3, [3, 2])])
    for plain, compiled in zip(*found, strict=True):
        np.testing.assert_allclose(compiled, plain, atol=1e-13)
    faults.formulas_return_their_first_input(monkeypatch)
    study = {
        "paths": 8,
        "equation": keys,
        "convergence": {"J": 3, "n": [2, 4], "reference": {"n": 8}},
    }
    assert set(convergence(study)[0]["replay_verdict"]) == {"violated"}


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic"])
def test_the_derivative_of_a_formula_is_projected(boundary):
    keys = {"boundary": boundary, "length": [1, 2], "initial": [0.5, 0.3, -0.2, 0.1]}
    for outer, written_out in [
        ("3*dx(exp(u)) - dy(u**2)/2", "3*exp(u)*u_x - u*u_y"),
        ("dx(dy(u**2))", "2*(u_x*u_y + u*dx(dy(u)))"),
        ("t - dx(integral(u)*u**2)", "t - 2*integral(u)*u*u_x"),
    ]:
        ours, theirs = (
            drift_of(8, drift=own, **keys)[1]["coefficients"] for own in (outer, written_out)
        )
        np.testing.assert_allclose(ours, theirs, atol=1e-10)


@pytest.mark.parametrize(
    ("boundary", "ghosts"), [("dirichlet", "constant"), ("neumann", "edge"), ("periodic", "wrap")]
)
def test_with_differences_it_is_the_central_difference(boundary, ghosts):
    h = 1 / (6 + (boundary == "dirichlet"))
    x = h * (np.arange(6) + {"dirichlet": 1, "neumann": 0.5, "periodic": 0}[boundary])
    u = np.pad(np.cos(3 * x) + x, 1, mode=ghosts)
    for drift, expected in [
        ("dx(exp(u))", (np.exp(u[2:]) - np.exp(u[:-2])) / (2 * h)),
        ("laplacian(u**3)", np.diff(u**3, 2) / h**2),
        ("u*dx(dx(u))", u[1:-1] * np.diff(u, 2) / h**2),
    ]:
        equation, change = drift_of(
            6, "differences", boundary=boundary, drift=drift, initial="cos(3*x) + x"
        )
        found = field(equation, change, 85).sel(x=x, method="nearest")
        np.testing.assert_allclose(found, expected, atol=1e-10)


def test_operators_on_the_sphere():
    equation, change = drift_of(
        16,
        domain="sphere",
        initial="1 + z",
        drift="z*inverse_laplacian(u) + laplacian(u*u) + integral(u)",
    )
    found = field(equation, change, 5)
    z = np.cos(found.theta) + 0 * found.phi
    expected = -(z**2) / 2 - 4 * z - 6 * (z**2 - 1 / 3) + 4 * np.pi
    np.testing.assert_allclose(found, expected.transpose(*found.dims), atol=1e-11)


@pytest.mark.parametrize("spatial", ["spectral", "differences"])
@pytest.mark.parametrize(
    "keys", [CAHN_HILLIARD, DEAN_KAWASAKI | {"domain": "square", "boundary": "periodic"}]
)
@pytest.mark.filterwarnings("ignore::spde_core.AccuracyWarning")
def test_mass_is_conserved(keys, spatial):
    c = coefficients(keys, 9, [6, 5, 4, 3, 3], spatial=spatial)
    np.testing.assert_allclose(c.sel(mode=1), c[0, 0, 0].item(), rtol=1e-14)
    assert c[:, -1, 1].std() > 1e-3


def test_divergence_noise_has_a_motion_per_direction():
    """With g = 1 and the modes y and x², the kicks are 0, 1, 2x and 0."""
    keys = {
        "domain": "square",
        "linear": 0,
        "noise_modes": ["y", "x**2"],
        "noise_form": "divergence",
    }
    increments = [np.array([[[1.0, 2]]]), np.array([[[3.0, 4]]])]
    run = simulate(Equation(**keys), Discretisation(6, [1, 1]), increments=increments)
    expected = drift_of(6, domain="square", drift="2 + 6*x")[1]["coefficients"]
    np.testing.assert_allclose(run["coefficients"][0, -1], expected, atol=1e-12)
    with refused("increments", "wrong-shape", r"\(paths, n_l, motions\) = \(1, 1, 2\)"):
        simulate(Equation(**keys), Discretisation(6, [1, 1]), increments=[np.ones((1, 1, 3))] * 2)


def test_midpoint_keeps_the_norm_of_schroedingers_equation():
    keys = NLS | {"calculus": "stratonovich"}
    for name, keeps in [("midpoint", True), ("heun", False)]:
        norms = np.linalg.norm(coefficients(keys, 9, 16, integrator=name), axis=2)
        assert (abs(norms / norms[0, 0] - 1).max() < 1e-10) == keeps


@pytest.mark.parametrize("steps", [4, [4, 3, 2]])
def test_the_waves_trace_formula(steps):
    """The mean energy grows by t·Σq/2, which the trigonometric scheme keeps."""
    keys, q = WAVE | {"noise": {"v": 1}, "initial": {"u": [0.1]}}, np.arange(1.0, 4) ** -2
    for name, keeps in [("exponential-euler", True), ("implicit-euler", False)]:
        c = coefficients(keys, 3, steps, 4000, name)[:, -1]
        energy = ((np.pi * c.mode * c.sel(field="u")) ** 2 + c.sel(field="v") ** 2).sum("mode") / 2
        miss = abs(energy.mean() - (0.1 * np.pi) ** 2 / 2 - q.sum() / 2)
        assert (miss < 3 * energy.std() / 4000**0.5) == keeps


def test_the_energy_of_a_wave_as_an_expectation():
    equation = WAVE | {"noise": {"v": 1}, "covariance": [1, 0.5]}
    section = {"functional": "integral(u_x**2 + v**2)/2", "tolerance": 0.02, "integrator": "etd"}
    row = results({"equation": equation, "expectation": section}).tables["expectation"].iloc[0]
    assert abs(row["value"] - 0.75) < 3.5 * row["value_se"]


@pytest.mark.parametrize(("calculus", "growth"), [("ito", 1.25), ("stratonovich", 1)])
def test_a_complex_noise_turns_the_phase(calculus, growth):
    """With one scalar W and the noise i·u/2, u is e^{iW/2}, times e^{t/8} in Itô's sense."""
    equation = Equation(
        boundary="periodic", noise_modes=1, noise="i*u/2", initial=1, calculus=calculus
    )
    increments = np.random.default_rng(0).normal(0, 1 / 16, (8, 256))
    true = np.exp(0.5j * increments.sum(axis=1) + (growth - 1) / 2)
    for name, within in [("etd", 0.04), ("milstein", 0.003), ("heun", 0.003)]:
        run = simulate(equation, Discretisation(1, 256, integrator=name), increments=[increments])
        np.testing.assert_allclose(run["coefficients"][:, -1, 0], true, atol=within)


@pytest.mark.parametrize(
    ("wiener", "corrections"),
    [("shared", ("sin(a)*b/2", "cos(a)*b**2/4")), ("independent", ("0", "0"))],
)
def test_the_correction_of_a_system_typed_out(wiener, corrections):
    keys = PAIR | {"noise": {"a": "b**2/2", "b": "sin(a)"}, "wiener": wiener, "noise_modes": ["x"]}
    drift = {name: f"x**2*{own}" for name, own in zip("ab", corrections, strict=True)}
    typed = coefficients(keys | {"drift": drift})
    np.testing.assert_allclose(
        coefficients(keys | {"drift": 0, "calculus": "stratonovich"}), typed, atol=1e-13
    )


def test_a_random_initial_value_has_its_variances_and_is_shared():
    keys = PAIR | {"drift": 0, "noise": 0, "initial_covariance": {"b": "l**-2"}}
    start = coefficients(keys, 3, 1, 3000)[:, 0]
    expected = [[0, 0, 0], np.arange(1.0, 4) ** -2]
    np.testing.assert_allclose(
        start.var("path"), expected, rtol=3.5 * (2 / 3000) ** 0.5, atol=1e-20
    )
    np.testing.assert_array_equal(coefficients(keys, 3, 1, 5)[:, 0], start[:5])

    keys = {"linear": 0, "noise": 0, "covariance": 1, "initial_covariance": "l**-2"}
    section = {"J": [2, 4], "n": 1, "reference": {"J": 8}, "sobolev": 0.5}
    errors, _ = convergence({"paths": 2000, "equation": keys, "convergence": section})
    left_out = [np.sqrt((np.pi / np.arange(J + 1, 9)).sum()) for J in (2, 4)]
    assert (abs(errors["final"] - left_out) < 3.5 * errors["final_se"]).all()
    assert verdicts(errors) == {"holds"}


@pytest.mark.parametrize(
    ("sobolev", "expected"),
    [
        (None, 1 + 9),
        (1, (2 * np.pi) ** 2 * 10),
        ({"v": 0}, 9),
        ({"u": 1, "v": -1}, (2 * np.pi) ** 2 + 9 / (2 * np.pi) ** 2),
    ],
)
def test_the_norm_of_the_error(sobolev, expected):
    keys = WAVE | {"linear": 0, "noise": 0, "initial": {"u": [5, 1], "v": [7, 3]}}
    section = {"J": [1, 2], "n": 1, "reference": {"J": 3}} | (
        {"sobolev": sobolev} if sobolev else {}
    )
    errors, _ = convergence({"paths": 2, "equation": keys, "convergence": section})
    assert errors["final"][0] ** 2 == pytest.approx(expected)


@pytest.mark.parametrize(
    ("keys", "J", "is_exact"),
    [
        (PAIR | {"noise": {"a": "cos(b)/2", "b": 0.3}}, 3, False),
        (PAIR | {"noise": {"a": "cos(b)/2", "b": 0.3}}, 12, False),
        (PAIR | {"noise": {"a": "1 + t", "b": 0.3}}, 12, True),
        (PAIR | {"noise": {"a": "1 + a/4", "b": "x"}, "drift": 0, "wiener": "shared"}, 3, True),
        ({"diffusivity": 0.1, "covariance": "l**-2", "initial_covariance": 0.1}, 3, True),
        ({"covariance": "l**-2", "noise": "1 + i*u/4", "wiener": "complex"}, 3, False),
        (CAHN_HILLIARD, 4, False),
    ],
)
def test_a_sweep_holds_where_the_theorem_applies(keys, J, is_exact):
    sweep = {"J": J, "n": 6, "schedule": "dyadic", "iota": [0, 0.25]}
    table = ratios({"paths": 1500, "equation": keys, "sweep": sweep})
    assert verdicts(table) == {"holds"}
    assert table["ratio_exact"].notna().all() == is_exact


def test_the_budget_and_the_replay_see_a_wrong_kick(monkeypatch):
    faults.louder_kicks(1.2)(monkeypatch)
    (row,) = ratios(
        {"paths": 1500, "equation": EQUATIONS["pair"], "sweep": {"J": 3, "n": 4}}
    ).itertuples()
    assert row.budget_verdict == row.replay_verdict == "violated"


@pytest.mark.parametrize("integrator", ["etd", "midpoint", "milstein"])
def test_callables_equal_formulas(integrator):
    pair = {"drift": {"a": lambda t, x, a, b: b - a**3, "b": lambda t, x, u: u[0] * t}}
    pair |= {"noise": {"a": lambda t, x, a, b: np.cos(a) / 2, "b": 0.3}}
    nls = {"drift": lambda t, x, u: 1j * abs(u) ** 2 * u, "noise": lambda t, x, u: -0.5j * u}
    nls |= {"initial": lambda x: 1 + np.exp(2j * np.pi * x) / 2}
    for keys, code in [(EQUATIONS["pair"], pair), (NLS, nls)]:
        keys = keys | {"calculus": "stratonovich"}
        ours, theirs = (coefficients(own, integrator=integrator) for own in (keys | code, keys))
        np.testing.assert_allclose(ours, theirs, atol=1e-8)


def test_a_complex_callable_as_the_initial_value_makes_the_equation_complex():
    start = coefficients({"covariance": 1, "initial": lambda x: 1j * np.sin(np.pi * x)})[0, 0]
    np.testing.assert_allclose(start, [1j / 2**0.5, 0, 0, 0], atol=1e-12)


@pytest.mark.parametrize(
    "keys", [EQUATIONS["pair"], NLS, NLS | {"noise_modes": ["1", "exp(2*pi*i*x)"]}]
)
def test_a_users_milstein_scheme_for_one_field_takes_others_as_it_stands(keys):
    class Mine(Integrator):
        def step(self, step):
            change = step.dt * step.f + step.g * (
                step.dW + step.dg_du * (step.dW**2 - step.dW_variance) / 2
            )
            return np.exp(-step.dt * step.eigenvalues) * (step.coefficients + step.project(change))

    mine, ours = (coefficients(keys, integrator=own) for own in (Mine(), "milstein"))
    np.testing.assert_allclose(mine, ours, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "attribute", "refusal"),
    [
        ("wave", "eigenvalues", ("integrator", "not-diagonal")),
        ("crossed", "dg_du", ("integrator", "no-derivative", "step.dg")),
        ("flux", "dW", ("integrator", "divergence-form", "step.kick")),
    ],
)
def test_a_step_says_what_to_use_in_place_of_what_it_lacks(name, attribute, refusal):
    class Asking(Integrator):
        def step(self, step):
            return getattr(step, attribute)

    with refused(*refusal):
        coefficients(EQUATIONS[name], integrator=Asking())


def test_the_values_of_a_drift_with_an_outer_derivative_project_to_it():
    class Euler(Integrator):
        def step(self, step):
            change = step.dt * step.project(step.f) + step.kick
            return step.apply(lambda z: 1 / (1 + z), step.coefficients + change)

    mine, ours = (
        coefficients(CAHN_HILLIARD, integrator=own) for own in (Euler(), "implicit-euler")
    )
    np.testing.assert_allclose(mine, ours, atol=1e-12)


def test_a_named_field_is_u_under_another_name():
    keys = {"covariance": "l**-2", "noise": "cos(u)", "drift": "u*u_x", "initial": "x"}
    named = {key: text.replace("u", "rho") for key, text in keys.items()} | {"fields": ["rho"]}
    found = coefficients(pickle.loads(pickle.dumps(Equation(**named))).given)
    np.testing.assert_array_equal(found.sel(field="rho"), coefficients(keys))


def test_functionals_of_complex_fields_and_callable_ones():
    keys = NLS | {"noise": 0, "drift": 0, "linear": 0, "fields": ["u"]}
    for functional, expected in [
        ("integral(u*conj(u))", 1.25),
        ("imag(integral(conj(u)*u_x))", np.pi / 2),
        (lambda c: c[:, 0, 1].imag, 0.5**1.5),
    ]:
        section = {"J": 3, "n": [1, 2], "functional": functional, "reference": {"n": 4}}
        errors, _ = convergence({"paths": 2, "equation": keys, "convergence": section})
        assert errors["value"][0] == pytest.approx(expected)
    with refused("convergence.functional", "complex"):
        convergence({"equation": keys, "convergence": section | {"functional": "integral(u)"}})


def test_an_undefined_function_names_all_fields():
    keys = PAIR | {"noise": {"a": "sqrt(b)"}}
    with pytest.raises(PathOverflowError, match=r"`noise` is undefined at a = .*, b = -"):
        coefficients(keys)


@pytest.mark.parametrize(
    ("keys", "refusal"),
    [
        ({"fields": ["u", "u"]}, ("fields", "bad-name", "'u' is taken")),
        ({"fields": ["u", "x"]}, ("fields", "bad-name", "'x' is taken")),
        ({"fields": ["u", "u_t"]}, ("fields", "reads-as-derivative")),
        ({"fields": []}, ("fields", "wrong-type", "give a list of names")),
        (
            {"fields": ["u", "v"], "drift": "u - v"},
            ("drift", "needs-fields", "there are 2 fields. Give it by field"),
        ),
        ({"drift": {"v": 1}}, ("drift", "unknown-field", "'v' is not a field")),
        (
            {"fields": ["u", "v"], "drift": {"v": lambda u: u}},
            ("drift.v", "wrong-signature", r"exactly \(t, x, u, v\)"),
        ),
        (
            {"drift": "u*dx(u**2)"},
            (
                "drift",
                "no-point-values",
                r"'dx\(u\*\*2\)' has no values at the points.*term of its own",
            ),
        ),
        ({"drift": "x*laplacian(u**3)"}, ("drift", "no-point-values", "constant factor")),
        ({"noise": "dx(u**2)"}, ("noise", "no-point-values", "noise_form: divergence")),
        ({"drift": "dy(u)"}, ("drift", "no-such-direction")),
        ({"noise_form": "divergence", "domain": "sphere"}, ("noise_form", "wrong-domain")),
        ({"wiener": "real"}, ("wiener", "unknown", "Use independent, shared or complex")),
        ({"initial_covariance": -1}, ("initial_covariance", "bad-term", "is negative")),
        ({"fields": ["u", "v"], "noise_matrix": lambda t, c: c}, ("noise_matrix", "not-scalar")),
    ],
)
def test_mistakes(keys, refusal):
    with refused(*refusal):
        Equation(covariance=1, **keys)


def test_equations_that_differ_in_a_new_key_are_different_cases():
    changes = [{}, {"wiener": "shared"}, {"noise_form": "divergence"}, {"calculus": "stratonovich"}]
    changes += [{"initial_covariance": own} for own in (1, 2, {"a": 1}, {"b": 1})]
    changes += [
        {"linear": {"a": "a_xx"}},
        {"noise": {"a": 1}},
        {"noise": {"b": 1}},
        {"initial": 1j},
    ]
    assert len({repr(Equation(**PAIR | own).identity()) for own in changes}) == len(changes)
