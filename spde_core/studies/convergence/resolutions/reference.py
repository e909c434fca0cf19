"""The finer scheme that the series of a Monte Carlo case are compared with."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import replace

import numpy as np

from spde_core.arrays import places_in
from spde_core.equation.equation import Equation
from spde_core.errors import InputError
from spde_core.scheme.fitted import FittedScheme
from spde_core.scheme.grids import Grid
from spde_core.scheme.integrators import DEFAULT, make_integrator, why_no_conversion
from spde_core.scheme.integrators.base import Integrator
from spde_core.scheme.integrators.exponential_euler import ExponentialEuler
from spde_core.scheme.integrators.implicit_euler import ImplicitEuler
from spde_core.scheme.problem import Problem
from spde_core.scheme.requirements import takes_series
from spde_core.scheme.schedules import level_steps
from spde_core.spaces.domains.base import require_kind_of_size
from spde_core.spaces.registry import SPACES, takes_a_mesh
from spde_core.spaces.sizes import Size, side_by_side
from spde_core.studies.convergence.resolutions.series import Series, size_formulas
from spde_core.studies.convergence.section import ConvergenceSection
from spde_core.studies.methods import Method
from spde_core.studies.sizes import Sizes, evaluate_sizes, sizes_in_words

_FACTORS = {"n": 16, "J": 4, "L": 4}
"""By default, the reference has this many times each size of the finest resolution."""


def reference_for(
    together: list[Series], section: ConvergenceSection, equation: Equation
) -> tuple[Sizes, FittedScheme]:
    """Return the sizes and the scheme of the reference for series that share their paths.

    The series differ in their integrators alone.
    """
    sizes = [size for series in together for size in series.sizes]
    schemes = [scheme for series in together for scheme in series.schemes]
    first = together[0]
    finest: Sizes = {name: _enclosing(name, sizes) for name in _FACTORS}
    wanted = [_sizes(section, series, finest, equation) for series in together]
    size: Sizes = {name: _enclosing(name, wanted) for name in wanted[0]}
    size["J"], finest["J"] = equation.domain.sized(size["J"]), equation.domain.sized(finest["J"])
    _require_finer(size, finest, "J" if first.refined == "degree" else first.refined)

    in_time = any(resolution["n"] != size["n"] for resolution in sizes)
    method = replace(first.method, integrator=_integrator(together, section, equation, in_time))
    if in_time and method.grid.depends_on_the_equation:
        method = _subdivided(method, schemes, equation, size["L"], finest["n"], size["n"])
    elif in_time:
        method = replace(method, schedule="uniform", grid=Grid())
    scheme = _scheme(method, equation, size, section)
    if not all(_is_finer(scheme, member, first.refined in ("n", "cost")) for member in schemes):
        most = max(int(member.steps.max()) for member in schemes)
        if section.finer_scheme.n:
            raise InputError(
                "reference.n",
                f"{size['n']} is not above the {most} steps that a level of the schedule "
                f"'{first.labels['schedule']}' takes. Raise it, to {_FACTORS['n'] * most} say.",
                code="too-coarse",
            )
        size["n"] = _FACTORS["n"] * most
        method = replace(method, schedule="uniform", grid=Grid())
        scheme = _scheme(method, equation, size, section)
    if _is_integrator_open(together, section, in_time):
        for integrator in _better_integrators(together, Problem(equation, scheme)):
            with suppress(InputError):  # it cannot take this space, or these grids
                better = replace(method, integrator=integrator).problem(equation, size)
                # An exponential by solves would cost more than series that need none.
                members = (Problem(equation, member) for member in schemes)
                if not takes_series(better) or any(map(takes_series, members)):
                    return size, better.scheme
    return size, scheme


def _enclosing(name: str, sizes: list[Sizes]) -> Size | int:
    """Return the least value of J, L or n that contains those of all these sizes."""
    values = [size[name] for size in sizes]
    if name == "n":
        return int(max(values))
    if len({bool(value.sides) for value in values}) > 1:
        raise InputError(
            name, "only some integrators have sizes per side. Give them to all.", code="mixed-sides"
        )
    return side_by_side(lambda *counts: max(counts), *values)


def _refined(name: str, finest: Sizes, is_of_cells_in_a_volume: bool) -> Size | int:
    """Return the reference's default for J, L or n. Sides and tetrahedra are only doubled."""
    if name == "n":
        return int(_FACTORS[name] * finest[name])
    is_doubled = (name == "J" and is_of_cells_in_a_volume) or len(finest[name].sides) > 1
    factor = 2 if is_doubled else _FACTORS[name]
    return side_by_side(lambda count: factor * count, finest[name])


def _scheme(
    method: Method, equation: Equation, size: Sizes, section: ConvergenceSection
) -> FittedScheme:
    """Return the reference's scheme, or refuse it under the keys of `reference`."""
    try:
        return method.problem(equation, size).scheme
    except InputError as error:
        key = {"steps": "n", "grid": "n", "schedule": "n"}.get(error.key, error.key)
        if key not in ("n", "J", "refinements", "L", "integrator"):
            raise
        is_default = getattr(section.finer_scheme, key, None) is None and key != "integrator"
        origin = f"by default the reference has {sizes_in_words(size)}, but " if is_default else ""
        raise error.with_key(f"reference.{key}", origin) from None


def _sizes(section: ConvergenceSection, series: Series, finest: Sizes, equation: Equation) -> Sizes:
    """Return the reference's sizes for one series.

    Those that `reference` does not give follow the series' formulas, or carry its lists further.
    """
    formulas, spatial = size_formulas(section, series.method, equation), series.method.spatial
    given = section.finer_scheme.model_dump(exclude_none=True)
    with _in_the_reference():
        for key in given.keys() & {"J", "refinements"}:
            require_kind_of_size(equation.domain, key == "refinements")
    if "refinements" in given:
        given["J"] = Size.refined(given["refinements"])
    in_a_volume = takes_a_mesh(spatial) and equation.domain.dimension == 3
    chosen = {name: str(given.get(name, _refined(name, finest, in_a_volume))) for name in _FACTORS}
    for name, values in formulas.items():
        if name in chosen and name not in given and len(values) == 1:
            chosen[name] = values[0]
    if "J" not in given and len(formulas.get("J", ())) > 1 and chosen["J"].isdigit():
        around = SPACES[series.method.spatial].sizes_around(equation.domain, Size(int(chosen["J"])))
        chosen["J"] = str(around[1])
    if section.degree and len(section.degree) > 1 and "J" not in given:
        chosen["J"] = str((_FACTORS["J"] * max(section.degree) + 1) ** 2)
    if section.cost and "L" not in given:
        chosen["L"] = f"min(J, {equation.noise.most_levels or 'J'})"
    defaulted = {name: f"{name} = {finest[name]:,}" for name in chosen if name not in given}
    if section.degree and "J" in defaulted:
        defaulted["J"] = f"the degree {max(section.degree):,}"
    origins = {name: f"the default reference for {text}" for name, text in defaulted.items()}
    with _in_the_reference():
        return evaluate_sizes(chosen, equation, origins=origins, spatial=spatial)


@contextmanager
def _in_the_reference() -> Iterator[None]:
    """Put `reference.` in front of the key of any refusal."""
    try:
        yield
    except InputError as error:
        raise error.with_key(f"reference.{error.key}") from None


def _require_finer(size: Sizes, finest: Sizes, refined: str) -> None:
    """Refuse a reference that lacks a part of the finest resolution, or would equal it."""
    pairs = {name: (size[name], finest[name]) for name in size}
    pairs["n"] = Size(size["n"]), Size(finest["n"])
    for name, (value, least) in pairs.items():
        if bool(value.sides) != bool(least.sides):
            cause = f"{value} is not of the same form as the finest resolution's {least}."
            raise InputError(
                f"reference.{name}", f"{cause} Give both per side, or neither.", code="mixed-sides"
            )
        if not value.contains(least):
            raise _too_coarse(name, "{} is below the finest resolution's {}", value, least)
    if refined in size and size[refined] == finest[refined]:
        cause = "{} equals the finest resolution's, which would show no error"
        raise _too_coarse(refined, cause, *pairs[refined])


def _too_coarse(key: str, cause: str, reference: Size, finest: Size) -> InputError:
    """Return a refusal whose `cause` has a gap for each size, in the user's own unit."""
    if reference.refinements is None:
        return InputError(
            f"reference.{key}", f"{cause.format(reference, finest)}. Raise it.", code="too-coarse"
        )
    cause = cause.format(reference.refinements, finest.refinements)
    return InputError("reference.refinements", f"{cause}. Raise it.", code="too-coarse")


def _integrator(
    together: list[Series], section: ConvergenceSection, equation: Equation, in_time: bool
) -> Integrator:
    """Return the reference's integrator.

    By default it is the best of the series', if that has anything over the paper's scheme.
    """
    if section.finer_scheme.integrator:
        with _in_the_reference():
            return make_integrator(section.finer_scheme.integrator, equation.parameters)
    compared = [series.method.integrator for series in together]
    if len(compared) == 1 and not in_time:
        return compared[0]
    best, default = max(compared, key=_merit), make_integrator(DEFAULT)
    is_better = (best.order or 0) > 0.5 or best.has_implicit_drift
    chosen = copy(best) if is_better or why_no_conversion(equation, default.calculus) else default
    chosen.tamed = (
        any(integrator.tamed for integrator in compared) and not chosen.has_implicit_drift
    )
    return chosen


def _is_integrator_open(together: list[Series], section: ConvergenceSection, in_time: bool) -> bool:
    """Tell whether we may choose the reference's integrator.

    One series that is refined in space alone keeps its own, so that the error in time cancels.
    """
    is_given = section.finer_scheme.integrator
    return not is_given and (in_time or len(together) > 1)


def _better_integrators(together: list[Series], reference: Problem) -> Iterator[Integrator]:
    """Yield, best first, what should replace implicit Euler where its error would hide the series'.

    That is so for waves, which it damps. It is also so for a linear equation without noise, on
    which the other integrators are exact or of the order 2.
    """
    usual, equation = reference.scheme.integrator, reference.equation
    compared = [series.method.integrator for series in together]
    is_outclassed = not (equation.is_random or equation.has_drift) and not all(
        isinstance(integrator, ImplicitEuler) for integrator in compared
    )
    if not isinstance(usual, ImplicitEuler) or not (is_outclassed or _has_waves(reference)):
        return
    if usual.has_implicit_drift and equation.has_drift:
        names = ["bdf2", "midpoint"]
    elif any(type(integrator) is ExponentialEuler for integrator in compared):
        names = ["exponential-euler", "crank-nicolson"]
    elif not reference.solves_for_factors or not all(
        integrator.is_rational for integrator in compared
    ):
        names = ["etd", "crank-nicolson"]
    else:  # an exponential on a large mesh would cost more than the whole study
        names = ["crank-nicolson"]
    for name in names:
        yield make_integrator({"kind": name, "tamed": usual.tamed})


def _has_waves(problem: Problem) -> bool:
    """Tell whether a mode turns by over a radian before it decays by e, or before time ends."""
    spectrum = problem.spectral_bounds.spectrum
    decay = np.maximum(spectrum.real, 1 / problem.equation.end_time)
    return bool((abs(spectrum.imag) > decay).any())


def _merit(integrator: Integrator) -> tuple[float, int, bool]:
    return integrator.order or 0, integrator.order_without_noise, integrator.has_implicit_drift


def _subdivided(
    method: Method, schemes: list[FittedScheme], equation: Equation, L: Size, n: int, finer_n: int
) -> Method:
    """Return a method that cuts the levels' own steps, to be finer where their nodes crowd."""
    steps = np.ones(L.count, dtype=np.intp)
    if isinstance(method.schedule, str):
        steps = level_steps(equation, method.schedule, n, L)
    for scheme in schemes:
        places = places_in(scheme.levels, equation.noise.modes(L))
        steps = np.maximum(steps, np.where(places < 0, 0, scheme.steps[places]))
    return replace(method, schedule=(-(-steps * finer_n // n)).astype(str).tolist())


def _is_finer(reference: FittedScheme, member: FittedScheme, in_time: bool) -> bool:
    """Tell whether the reference has more steps on every level, or as many if not `in_time`."""
    ours, theirs = reference.shared_steps(member)
    return bool((ours > theirs if in_time else ours >= theirs).all())
