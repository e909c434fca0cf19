"""Conditions by field and by axis: the answer follows the fields and the axes when they move."""

import numpy as np
import pytest

from spde_core import Discretisation, Equation, field, run_study, simulate
from tests.helpers import convergence, ratios, verdicts

pytestmark = pytest.mark.filterwarnings("ignore::spde_core.AccuracyWarning")
system = pytest.mark.system
STEPS, PATHS = 3, 8


def increments(levels, motions=1, steps=STEPS):
    draws = np.random.default_rng(0).normal(size=(levels, PATHS, steps, motions))
    return draws * (0.1 / steps) ** 0.5


def values(equation, scheme, draws, points=9):
    run = simulate(equation, scheme, increments=list(draws), keep="final", terms=False)
    return field(equation, run.isel(time=0), points)


# --- Uncoupled fields against separate equations

SEPARATE = {
    "u": {"drift": "dx(F**2) + x - F**3", "noise": "cos(F)", "initial": "x*(1 - x)"},
    "v": {"drift": "inverse_laplacian(F**2) + F*F_x", "noise": "1 + t", "initial": [1, 0.5]},
}
COMMON = {"covariance": "(1 + lam)**-1/l", "end_time": 0.1, "diffusivity": 0.2}
COMMON |= {"calculus": "stratonovich"}
WORDS = {"u": "dirichlet", "v": "neumann"}
PARTS = {"u": {"left": {"value": 1}}, "v": {"left": {"flux": 2}, "right": {"robin": 1}}}
CHANNELS = {"u": ["periodic", "neumann"], "v": ["periodic", "dirichlet"]}


def named(source, name):
    return source.replace("F", name) if isinstance(source, str) else source


def together(boundary, separate=SEPARATE, **keys):
    by_key = {
        key: {name: named(separate[name][key], name) for name in boundary} for key in separate["u"]
    }
    return {"fields": list(boundary), "boundary": boundary, **by_key, **keys}


def alone(name, boundary, separate=SEPARATE, **keys):
    of_field = {key: named(source, "u") for key, source in separate[name].items()}
    return {"boundary": boundary[name], **of_field, **keys}


@pytest.mark.parametrize(
    ("boundary", "spatial", "J", "integrator"),
    [
        (WORDS, "spectral", 6, "implicit-euler"),
        (WORDS, "differences", 7, "milstein"),
        (PARTS, "elements", 6, "midpoint"),
        pytest.param(WORDS, "spectral", 200, "etd", marks=system),
        pytest.param(WORDS, "differences", 256, "heun", marks=system),
        pytest.param(WORDS, "lumped-elements", 8, "bdf2", marks=system),
        pytest.param(WORDS, "elements", 128, "crank-nicolson", marks=system),
        pytest.param(PARTS, "quadratic-elements", 100, "drift-implicit", marks=system),
        pytest.param(WORDS, "spectral", (5, 4), "exponential-euler", marks=system),
        pytest.param(WORDS, "differences", 25, "implicit-euler", marks=system),
        pytest.param(CHANNELS, "differences", (8, 5), "implicit-euler", marks=system),
        pytest.param(CHANNELS, "elements", (14, 12), "implicit-euler", marks=system),
    ],
)
def test_uncoupled_fields_follow_their_own_equations(boundary, spatial, J, integrator):
    """With 128 cells, only the field with Neumann ends is too large for eigenvectors."""
    keys = COMMON | {"domain": "square" if J == 25 or isinstance(J, tuple) else "interval"}
    scheme = Discretisation(J, STEPS, L=5, spatial=spatial, integrator=integrator)
    draws = increments(5, 2)
    both = values(Equation(**together(boundary, **keys)), scheme, draws)
    for motion, name in enumerate(boundary):
        single = values(Equation(**alone(name, boundary, **keys)), scheme, draws[..., motion])
        np.testing.assert_allclose(both.sel(field=name), single, atol=2e-5 * abs(single).max())


@pytest.mark.parametrize("integrator", ["implicit-euler", "heun"])
@pytest.mark.parametrize("boundary", [WORDS, dict(reversed(WORDS.items()))])
def test_a_formula_need_only_be_defined_on_the_grid_of_its_field(boundary, integrator):
    """The sines and cosines through a step are negative between the points."""
    keys = {
        "drift": "sqrt(F) + integral(sqrt(F))",
        "noise": "sqrt(F)/9",
        "initial": "0.01 + (x < 0.5)",
    }
    separate, draws = dict.fromkeys(WORDS, keys), increments(1, 2, steps=1) / 99
    common = {"covariance": 1, "end_time": 1e-4}
    scheme = Discretisation(12, 1, L=1, spatial="differences", integrator=integrator)
    both = values(Equation(**together(boundary, separate, **common)), scheme, draws, 99)
    assert (both.min(["path", "x"]) < 0).all()
    for motion, name in enumerate(boundary):
        equation = Equation(**alone(name, WORDS, separate, **common))
        single = values(equation, scheme, draws[..., motion], 99)
        np.testing.assert_allclose(both.sel(field=name), single, atol=1e-13)


AFFINE = {
    "u": {"noise": "1 + F/2", "initial": "x"},
    "v": {"noise": "1 + t", "initial": "1 + x**2"},
}
ADDITIVE = {name: keys | {"noise": "1 + t"} for name, keys in AFFINE.items()}


@pytest.mark.parametrize(
    ("spatial", "J", "domain"),
    [
        ("spectral", 4, "interval"),
        pytest.param("differences", 5, "interval", marks=system),
        pytest.param("elements", 6, "interval", marks=system),
        pytest.param("spectral", "4x3", "square", marks=system),
        pytest.param("differences", 16, "square", marks=system),
    ],
)
def test_the_terms_of_a_sweep_add_up_over_the_fields(spatial, J, domain):
    keys = {"covariance": "(1 + k)**-2", "domain": domain, "end_time": 0.2}
    sweep = {"spatial": spatial, "J": J, "n": 4} | ({"L": 4} if spatial == "elements" else {})

    def table(equation, paths, **more):
        return ratios({"paths": paths, "equation": equation, "sweep": sweep | more})

    whole = table(together(WORDS, AFFINE, **keys), 0)
    parts = [table(alone(name, WORDS, AFFINE, **keys), 0) for name in WORDS]
    for column in ("lhs", "rhs"):
        assert whole[column][0] == pytest.approx(sum(part[column][0] for part in parts), rel=1e-5)
    sampled = table(together(WORDS, AFFINE, **keys), 400, schedule=["uniform", "dyadic"])
    assert verdicts(sampled) == {"holds"}
    assert (sampled["exact_z"].abs() < 4).all()


@pytest.mark.parametrize(
    "section",
    [
        {"J": [2, 4], "n": 8, "reference": {"J": 8}},
        {"J": ["2x3", "4x5"], "n": 8, "reference": {"J": "8x6"}},
    ],
)
@system
def test_errors_add_up_over_the_fields(section):
    """Sampled errors are small only if each field's modes meet the same motions at every size."""
    keys = {"covariance": "(1 + k)**-3", "end_time": 0.2, "initial_covariance": "(1 + k)**-4"}
    keys |= {"diffusivity": 0.1, "length": [1, 1.5] if "x" in str(section) else 1}

    def errors(equation, paths=0, **more):
        exact = {key: section[key] for key in ("J", "n")} | {"method": "exact"}
        study = {"equation": equation, "convergence": section | more if paths else exact}
        return convergence(study | {"paths": paths})[0]

    parts = [errors(alone(name, WORDS, ADDITIVE, **keys))["final"] for name in WORDS]
    whole = errors(together(WORDS, ADDITIVE, **keys))["final"]
    np.testing.assert_allclose(whole, np.hypot(*parts), rtol=1e-9)
    sampled = errors(together(WORDS, ADDITIVE, **keys), 800, method="monte-carlo")
    parts = [
        errors(alone(name, WORDS, ADDITIVE, **keys), 800, method="monte-carlo") for name in WORDS
    ]
    margin = 4 * np.sqrt(sum(table["final_se"] ** 2 for table in [sampled, *parts]))
    assert (abs(sampled["final"] - np.hypot(*(part["final"] for part in parts))) < margin).all()


QUIET = {name: keys | {"noise": 0} for name, keys in SEPARATE.items()}


@system
@pytest.mark.parametrize(
    ("spatial", "J", "domain"),
    [
        ("spectral", [4, 8], "interval"),
        ("differences", [9, 25], "square"),
        ("elements", [4, 8], "interval"),
    ],
)
@pytest.mark.parametrize("norm", [{"sobolev": 1}, {"sobolev": -0.5}, {"lebesgue": 4}])
def test_the_norm_of_one_field_is_that_of_its_own_equation(spatial, J, domain, norm):
    def errors(equation, name):
        section = {"spatial": spatial, "J": J, "n": 2, "reference": "next", "errors": ["final_max"]}
        section |= norm | {"sobolev": {name: norm.get("sobolev", 0)}}
        section["functional"] = f"integral(x*{name}**2)"
        table, _ = convergence({"paths": 2, "equation": equation, "convergence": section})
        return table[["final", "final_max", "weak"]]

    # The first field sets the sizes that `next` takes, so the second has Neumann ends in both.
    boundary = {
        "u": ["neumann", "dirichlet"] if domain == "square" else "dirichlet",
        "v": "neumann",
    }
    keys = COMMON | {"domain": domain}
    whole = errors(together(boundary, QUIET, **keys), "v")
    single = errors(alone("v", boundary, QUIET, **keys), "u")
    # Peaks are sought at evenly spaced points, whose number follows the first field.
    for column, tolerance in {"final": 1e-5, "weak": 1e-5, "final_max": 1e-2}.items():
        np.testing.assert_allclose(whole[column], single[column], rtol=tolerance)


# --- The order of the fields

COUPLED = {
    "drift": {"u": "v_x + dx(u*v) - u**3", "v": "laplacian(u*v)/50 + u*inverse_laplacian(u)"},
    "noise": {"u": "cos(v)", "v": "u + 1"},
    "initial": {"u": "sin(pi*x)", "v": "1 + cos(pi*x)/2"},
    "boundary": WORDS,
    **COMMON,
}


@pytest.mark.parametrize(
    ("spatial", "J"),
    [
        ("spectral", 8),
        ("differences", 9),
        ("elements", 8),
        pytest.param("spectral", 160, marks=system),
        pytest.param("differences", 200, marks=system),
        pytest.param("quadratic-elements", 80, marks=system),
    ],
)
def test_the_order_of_the_fields_does_not_matter(spatial, J):
    scheme, draws = Discretisation(J, STEPS, L=4, spatial=spatial), increments(4, 2)
    first = values(Equation(fields=["u", "v"], **COUPLED), scheme, draws)
    second = values(Equation(fields=["v", "u"], **COUPLED), scheme, draws[..., ::-1])
    np.testing.assert_allclose(first, second.sel(field=["u", "v"]), atol=1e-6)


# --- Spellings

TWO = {"fields": ["u", "v"], "noise": {"u": "v", "v": 1}}


@pytest.mark.parametrize(
    ("keys", "first", "second"),
    [
        ({}, ["neumann", "Neumann"], "neumann"),
        ({}, {"left": "periodic", "right": "periodic", "all": "dirichlet"}, CHANNELS["v"]),
        ({}, {"all": "periodic"}, "periodic"),
        ({}, {"u": ["periodic", "periodic"]}, "periodic"),
        (TWO, {"u": "neumann", "v": ["neumann", "neumann"]}, "neumann"),
        (
            TWO,
            {"u": {"left": {"value": 1}}, "v": {"left": "dirichlet"}},
            {"left": {"value": {"u": 1}}},
        ),
        (
            {},
            ["periodic", {"bottom": "dirichlet", "top": {"value": 1}}],
            {"left": "periodic", "right": "periodic", "bottom": "dirichlet", "top": {"value": 1}},
        ),
    ],
)
def test_two_spellings_are_one_equation(keys, first, second):
    equations = [
        Equation(domain="square", covariance="l**-2", boundary=boundary, **keys)
        for boundary in (first, second)
    ]
    assert equations[0].identity() == equations[1].identity()
    scheme = Discretisation(3, 2, spatial="elements")
    assert simulate(equations[0], scheme).equals(simulate(equations[1], scheme))


def test_other_conditions_are_other_equations():
    swapped = {"u": "neumann", "v": "dirichlet"}
    boundaries = ["dirichlet", "neumann", WORDS, swapped, CHANNELS, *CHANNELS.values(), PARTS]
    boundaries += [["dirichlet", "periodic"], PARTS | {"u": {"left": {"value": 2}}}]
    equations = [Equation(domain="square", covariance=1, boundary=b, **TWO) for b in boundaries]
    assert len({repr(equation.identity()) for equation in equations}) == len(boundaries)


# --- The order of the axes


@pytest.mark.parametrize(
    ("boundary", "spatial", "J"),
    [
        (["periodic", "dirichlet"], "spectral", (5, 4)),
        (["neumann", "dirichlet"], "differences", (6, 5)),
        pytest.param(["periodic", "neumann"], "spectral", (65, 40), marks=system),
        pytest.param(["periodic", "dirichlet"], "differences", (64, 31), marks=system),
        pytest.param(["periodic", "dirichlet"], "elements", (6, 5), marks=system),
        pytest.param(["periodic", "neumann"], "quadratic-elements", (8, 9), marks=system),
    ],
)
def test_swapping_the_axes_transposes_the_solution(boundary, spatial, J):
    def solution(x, y, order):
        equation = Equation(
            length=[2, 1.5][::order],
            boundary=boundary[::order],
            drift=f"d{x}(u**2)/2 + d{y}((1 + u**2)*u_{y} + exp(u))/20 + laplacian(u**3)/99 - u**3",
            noise="cos(u)",
            noise_modes=[1, f"cos(pi*{x})*{y}"],
            initial=f"(1 + sin(pi*{x}))*{y}*(1.5 - {y})",
            end_time=0.1,
        )
        scheme = Discretisation(J[::order], STEPS, L=2, spatial=spatial)
        return values(equation, scheme, increments(2)).transpose("path", x, y).to_numpy()

    np.testing.assert_allclose(solution("x", "y", 1), solution("y", "x", -1), atol=1e-7)


@pytest.mark.parametrize("boundary", [["periodic", "dirichlet"], ["dirichlet", "neumann"]])
@pytest.mark.parametrize("J", [7, pytest.param("5x4", marks=system)])
def test_a_sweep_of_a_channel_holds_with_any_order_of_the_axes(boundary, J):
    """The sides are incommensurable, so that no two modes but a sine and its cosine tie."""
    tables = []
    for order, x in ((1, "x"), (-1, "y")):
        equation = {"boundary": boundary[::order], "length": [2**0.5, 1.1][::order]}
        equation |= {"covariance": "1/(1 + lam)", "noise": f"1 + u*{x}", "end_time": 0.2}
        sweep = {"J": J if J == 7 else J[::order], "n": 4, "iota": 0.25}
        tables.append(ratios({"paths": 200, "equation": equation, "sweep": sweep}))
        assert verdicts(tables[-1]) == {"holds"}
    assert tables[0]["ratio_exact"][0] == pytest.approx(tables[1]["ratio_exact"][0], rel=1e-7)


@system
@pytest.mark.parametrize("spatial", ["spectral", "differences", "elements"])
@pytest.mark.usefixtures("in_an_empty_folder")
def test_the_statistics_of_uncoupled_fields_are_their_own(spatial):
    """Without noise, the observables, the profiles and the spectra can be compared closely."""

    def statistics(equation, name):
        observables = {"of_v": named("integral(x*F**2 + F_x) + at(F, 0.3)", name)}
        section = {"spatial": spatial, "J": 12, "n": 4, "times": 1, "observables": observables}
        run = run_study({"paths": 2, "equation": equation, "statistics": section}, progress=False)
        return run.tables["statistics"]["mean"], run.profiles()

    means, profiles = statistics(together(WORDS, QUIET, **COMMON), "v")
    single_means, single = statistics(alone("v", WORDS, QUIET, **COMMON), "u")
    np.testing.assert_allclose(means, single_means, rtol=1e-6)
    spectrum = profiles["v_spectrum"].sel(k=single["k"])
    np.testing.assert_allclose(spectrum, single["u_spectrum"], atol=1e-9)
    inner = profiles["v_mean"].sel(x=slice(0.05, 0.95))
    np.testing.assert_allclose(inner, single["u_mean"].interp(x=inner["x"]), atol=1e-2)
