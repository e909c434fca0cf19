"""Smaller versions of the published experiments, held to the published results."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from spde_core import Discretisation, Equation, field, simulate
from spde_core.checks.judgement import CHECKS
from tests.helpers import convergence, example, ratios, results, verdicts

pytestmark = pytest.mark.system


def smaller(name, paths=None, **keys):
    study = example(name)
    (section,) = study.keys() & {"sweep", "convergence"}
    return study | {section: study[section] | keys} | ({"paths": paths} if paths else {})


def assert_order(orders, key, published, slack):
    """The slack is for coarse resolutions."""
    fit = orders.loc[key]
    assert fit["order"] == pytest.approx(published, abs=slack + 3 * fit["order_se"])
    assert fit["order_se"] < 0.1 * published


def test_lps_white_noise():
    errors, _ = convergence(example("lps-white-noise"))
    assert errors["value"][:3].tolist() == pytest.approx(
        [0.3360873, 0.3442441, 0.3470171], abs=1e-7
    )
    assert (errors["value"] + errors["weak"]).tolist() == pytest.approx([0.3489] * 6, abs=5e-5)


def test_lps_nagumo():
    in_time = smaller("lps-nagumo", 500, J=16, n=[200, 800])
    assert_order(convergence(in_time)[1], ("uniform", "final", "n"), 0.5, 0.1)
    in_space = smaller("lps-nagumo-space", 100, J=[64, 128], n=20)
    assert_order(convergence(in_space)[1], ("uniform", "final", "h"), 2, 0.15)


@pytest.mark.parametrize(("name", "J"), [("lps-front", 16), ("lps-allen-cahn", "8x16")])
def test_lps_samples(name, J):
    table = ratios(smaller(name, 128, J=J, n=40))
    assert set(table.filter(CHECKS).values.ravel()) - {"not applicable"} == {"holds"}


def test_giles():
    errors, _ = convergence(smaller("giles", 1000, J=[7, 15]))
    assert abs(errors["value"][1] - 4.137134) < 3 * errors["value_se"][1]
    assert errors["weak"][0] / errors["weak"][1] == pytest.approx(4, abs=0.6)
    exact = smaller("giles", J=[128, 256], n=1, integrator="averaged", spatial="spectral")
    del exact["convergence"]["reference"]
    errors, _ = convergence(exact)
    assert errors["value"][1] + errors["weak"][1] == pytest.approx(4.137134, abs=1e-6)


def test_sciml_heat():
    """A step of either scheme multiplies the sine by its decay and by 1 + Δβ + Δβ²/2."""
    errors, orders = convergence(smaller("sciml-heat", n=[32, 64]))
    n, dt, h = errors["n"], 0.25 / errors["n"], 0.01
    true = np.exp(-0.25 * (np.pi / 1.01) ** 2)
    on_grid = np.exp(-0.25 * (2 / h * np.sin(np.pi * h / 2.02)) ** 2)
    mixed = (np.exp(dt / 2) * (1 + dt + (dt + dt**2) / 2)) ** n
    square = true**2 * np.exp(0.5) - 2 * true * on_grid * mixed
    square += on_grid**2 * (1 + 2 * dt + 3 * dt**2 / 4) ** n
    assert (abs(errors["final"] - np.sqrt(1.01 / 2 * square)) < 3 * errors["final_se"]).all()
    assert (errors["final_se"] < 0.1 * errors["final"]).all()
    assert set(errors["reference"]) == {"solution"}
    assert orders.loc[("heun", "final", "n"), "order_low"] > 0.5


def test_anton():
    _, orders = convergence(smaller("anton", 1024, J=63, n=[16, 32, 64]))
    for name in ("exponential-euler", "implicit-euler", "crank-nicolson"):
        assert_order(orders, (name, "largest", "n"), 0.25, 0.05)


def test_burgers():
    study = smaller("burgers", J=[32, 64], n=100)
    assert_order(convergence(study)[1], ("accelerated", "pathwise_max", "J"), 0.5, 0.2)


def test_brehier():
    study = smaller("brehier", 256, J=[15, 31])
    assert_order(convergence(study)[1], ("splitting", "largest", "merged_steps"), 0.25, 0.05)
    equation, lowest = Equation(**study["equation"]), {}
    for name in ("splitting", "exponential-euler"):
        scheme = Discretisation(63, [16] * 63, integrator=name, spatial="differences")
        lowest[name] = float(np.min(field(equation, simulate(equation, scheme, paths=200), 65)))
    assert lowest["exponential-euler"] < -1e-3 < -1e-12 < lowest["splitting"]


def test_jentzen_and_kloeden():
    _, orders = convergence(smaller("jentzen-kloeden", J=[4, 9, 16]))
    assert_order(orders, ("implicit-euler", "final", "cost"), 1 / 6, 0.01)
    assert_order(orders, ("accelerated", "final", "cost"), 1 / 3, 0.03)


def test_kastner_and_klioba():
    """Their table is of 100 paths, and so has about our standard errors."""
    errors, _ = convergence(smaller("kastner-klioba", 100, J=33))
    published = [0.0552, 0.0360, 0.0242, 0.0171, 0.0115, 0.0316, 0.0161, 0.0084, 0.0046, 0.0029]
    both = errors["pathwise_se"] * 2**0.5
    assert (abs(errors["pathwise"] - published) < 3 * both).all()


def test_klioba_and_veraar():
    """The orders settle slowly, so the errors are held to their sums over the modes."""
    reference = {"n": 512, "integrator": "exponential-euler"}
    errors, _ = convergence(smaller("klioba-veraar", J=65, n=[16, 64], reference=reference))
    k, fine = np.arange(-32, 33)[:, None], np.arange(1, 513)
    propagators = {
        "exponential-euler": lambda z: np.exp(-z),
        "their-crank-nicolson": lambda z: (2 - z) / (2 + z),
        "implicit-euler": lambda z: 1 / (1 + z),
    }
    for row in errors.itertuples():
        own = propagators[row.integrator](-0.5j * k**2 / row.n) ** np.ceil(fine * row.n / 512)
        gaps = abs(own - np.exp(0.5j * k**2 * fine / 512)) ** 2
        square = gaps.mean(axis=1) @ (0.5 / (1 + abs(k) ** 5.1)) + gaps[:, -1] @ (1 + k**6) ** -2.0
        assert abs(row.final - square.item() ** 0.5) < 3.5 * row.final_se


def test_wave():
    study = smaller("wave", 512, J=[16, 32], n=128)
    assert_order(convergence(study)[1], ("exponential-euler", "final", "h"), 1, 0.05)
    study["statistics"] |= {"J": 32, "n": 128}
    at_end = results(study, "statistics").tables["statistics"].iloc[-1]
    energy = np.pi**2 / 4 + 1 / 12
    assert abs(at_end["mean"] - energy) < 3 * at_end["mean_se"] + 0.01 * energy


def test_auestad():
    """The orders settle slowly, but they rise with the smoothness of the noise."""
    study = smaller("auestad", J=[4, 8])
    fits = results(study).tables["orders"].query("error == 'final' and against == 'h'")
    assert fits["order"].tolist() == pytest.approx([0.5, 1, 1.5, 2], abs=0.45)
    assert (np.diff(fits["order"]) > 3 * fits["order_se"].max()).all()


def test_cahn_hilliard():
    study = smaller("cahn-hilliard", J=32, n=[16, 64])
    assert_order(convergence(study)[1], ("uniform", "integrated", "n"), 3 / 8, 0.04)


def test_dean_kawasaki():
    """P is the mean over the particles of Var sin(x + B_T), for a Brownian motion B."""
    x = 2 * np.pi * np.arange(64) / 64
    density = (1 + np.exp(-(np.cos(x) ** 2) / 2) / np.sqrt(2 * np.pi)) / 8.27378
    variance = (1 - np.exp(-0.5) * np.cos(2 * x)) / 2 - np.exp(-0.25) * np.sin(x) ** 2
    (row,) = results(example("dean-kawasaki")).tables["expectation"].itertuples()
    assert abs(row.value - 2 * np.pi * (density * variance).mean()) < 3 * row.value_se + row.bias


def test_kdv_has_the_order_one_half_where_its_noise_outweighs_its_drift():
    study = smaller("kdv", 200, J=31, n=[64, 256])
    modes = ["0.1*sin(2*pi*x)", "0.1*cos(2*pi*x)"]
    study["equation"] |= {"noise_modes": modes, "end_time": 0.02}
    assert_order(convergence(study)[1], ("heun", "final", "n"), 0.5, 0.1)


def test_the_fitzhugh_nagumo_pulse_travels_and_recovers():
    equation = Equation(**example("fitzhugh-nagumo")["equation"])
    run = simulate(equation, Discretisation(256, 2000), keep=[200, 400], terms=False)
    v = field(equation, run, 401).sel(path=0, field="v")
    fronts = v.x.where(v > 0.5).max("x")
    # A little below the speed (1 − 2·0.139)/√2 of Nagumo's front, which has no recovery.
    assert 0.35 < (fronts[1] - fronts[0]) / 200 < 0.51
    assert v.sel(time=400, x=slice(0, 80)).max() < 0.1


def test_navier_stokes_keeps_its_enstrophy_without_forces():
    keys = example("navier-stokes")["equation"] | {"noise": 0, "diffusivity": 1e-300, "end_time": 2}
    keys["drift"] = keys["drift"].partition(" + ")[0]
    c = simulate(Equation(**keys), Discretisation((15, 15), 20, integrator="midpoint"))[
        "coefficients"
    ][0]
    np.testing.assert_allclose((c**2).sum("mode"), (c[0] ** 2).sum(), rtol=1e-10)
    assert abs(c[-1] - c[0]).max() > 0.01 * abs(c[0]).max()
    study = smaller("navier-stokes", 256, J="9x9", n=50)
    study["equation"]["end_time"] = 1
    assert verdicts(ratios(study)) == {"holds"}


def test_brehier_and_goudenege():
    study = smaller("brehier-goudenege", 256, J=127, n=[16, 32, 64])
    assert_order(convergence(study)[1], ("Splitting", "final", "n"), 0.25, 0.02)


def test_the_splitting_of_brehier_and_goudenege_is_the_literal_one():
    study, J, n = example("brehier-goudenege"), 15, 8
    increments = np.random.default_rng(1).normal(0, n**-0.5, (J, n))
    x = np.arange(1, J + 1) / (J + 1)
    sines = np.sqrt(2) * np.sin(np.pi * np.outer(x, np.arange(1, J + 1)))
    laplacian = (np.eye(J, k=1) - 2 * np.eye(J) + np.eye(J, k=-1)) * (J + 1) ** 2
    u = 30 * np.sin(np.pi * x)
    for of_step in increments.T:
        flow = solve_ivp(lambda t, v: v - v**3, (0, 1 / n), u, rtol=1e-11, atol=1e-13)
        u = np.linalg.solve(np.eye(J) - laplacian / n, flow.y[:, -1] + sines @ of_step)
    equation = Equation(**study["equation"] | {"initial": "30*sin(pi*x)"})
    integrator = study["convergence"]["integrator"]
    scheme = Discretisation(J, n, integrator=integrator, spatial="differences")
    run = simulate(equation, scheme, increments=list(increments), keep="final")
    np.testing.assert_allclose(field(equation, run, J + 2).values.ravel()[1:-1], u, atol=1e-9)


def test_brehier_and_vilmart():
    """Each mode is a Gaussian recursion, whose stationary variance has a closed form."""
    errors, orders = convergence(smaller("brehier-vilmart", 4096, J=16, n=[16, 32, 64]))
    eigenvalues = (np.pi * np.arange(1, 17)) ** 2

    def mean_square(name, n):
        dt, z = 2 / n, 2 / n * eigenvalues
        variances = dt / ((1 + z) ** 2 - (1 - 4 * dt) ** 2)
        if name == "Postprocessed":
            variances = variances * (1 - 4 * dt / (2 + (3 - 2**0.5) * z)) ** 2 + dt / (4 + 2 * z)
        return variances.sum()

    for row in errors.itertuples():
        coarse, fine = (mean_square(row.integrator, n) for n in (row.n, 2 * row.n))
        assert abs(row.value - coarse) < 4 * row.value_se
        assert abs(row.weak - (fine - coarse)) < 4 * row.weak_se
    weak = orders.xs(("weak", "n"), level=[1, 2])
    assert weak.loc["Postprocessed", "order_low"] > 2 * weak.loc["implicit-euler", "order_high"]
    true = (0.5 / (eigenvalues + 4)).sum()
    for name, order in (("implicit-euler", 1), ("Postprocessed", 2)):
        coarse, fine = (mean_square(name, n) - true for n in (2**19, 2**20))
        assert np.log2(coarse / fine) == pytest.approx(order, abs=0.02)


def test_the_postprocessor_samples_the_invariant_law_of_the_heat_equation_at_any_step():
    integrator = example("brehier-vilmart")["convergence"]["integrator"][1]
    scheme, paths = Discretisation(8, 8, integrator=integrator), 40_000
    run = simulate(Equation(covariance="l**-1", end_time=2), scheme, paths=paths, keep="final")
    modes = np.arange(1, 9)
    variances = (run["coefficients"].values[:, 0] ** 2).mean(axis=0)
    np.testing.assert_allclose(variances, 0.5 / (np.pi**2 * modes**3), rtol=4 * (2 / paths) ** 0.5)


def test_white_noise_dispersion():
    errors, orders = convergence(smaller("dispersion", 128, J=33, n=[32, 64, 128]))
    for name in ("Lie", "Strang"):
        assert_order(orders, (name, "final", "n"), 1, 0.05)
    # The integral of (2 + sin²x)⁻² over the circle.
    np.testing.assert_allclose(errors["value"], 5 * np.pi / 6**1.5, rtol=1e-9)
    assert verdicts(errors) == {"holds"}


def test_the_splittings_for_dispersion_are_the_literal_ones():
    study, n = example("dispersion"), 16
    halves = np.random.default_rng(1).normal(0, (2 * n) ** -0.5, (n, 2))
    x, k = 2 * np.pi * np.arange(128) / 128, np.fft.fftfreq(128, 1 / 128)
    equation, wholes = Equation(**study["equation"]), halves.sum(axis=1)
    lie, strang = study["convergence"]["integrator"]
    for integrator, given, parts in (
        (lie, wholes, np.outer(wholes, [1, 0])),
        (strang, halves.ravel(), halves),
    ):
        u = 1 / (2 + np.sin(x) ** 2)
        for before, after in parts:
            u = np.fft.ifft(np.exp(-1j * k**2 * before) * np.fft.fft(u))
            u = u * np.exp(1j * abs(u) ** 2 / n)
            u = np.fft.ifft(np.exp(-1j * k**2 * after) * np.fft.fft(u))
        scheme = Discretisation(65, n, L=1, integrator=integrator)
        run = simulate(equation, scheme, increments=[given], keep="final")
        np.testing.assert_allclose(field(equation, run, 129).values.ravel()[:-1], u, atol=1e-9)


def test_lord_and_tambue():
    """The layers end at grid lines of this mesh too. Its exponentials are taken by solves."""
    errors, orders = convergence(smaller("lord-tambue", J=10, L=16))
    assert verdicts(errors) == {"holds"}
    for name in ("etd", "implicit-euler"):
        assert_order(orders, (name, "integrated", "n"), 0.5, 0.05)
