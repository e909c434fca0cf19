"""`reference: next` compares each resolution with one that is twice as fine.

If the error is C·n⁻ᵖ, such a difference is a fixed multiple of it. So the differences have the
order p as long as every resolution is refined by the same factors.
"""

import math

from spde_core.equation.equation import Equation
from spde_core.errors import InputError
from spde_core.scheme.fitted import FittedScheme
from spde_core.spaces.registry import takes_a_mesh
from spde_core.spaces.sizes import Size
from spde_core.studies.convergence.resolutions.series import Series, size_formulas
from spde_core.studies.convergence.section import ConvergenceSection
from spde_core.studies.sizes import Sizes, evaluate_sizes, sizes_in_words
from spde_core.studies.space_sizes import cells_beyond_the_points

_NAMES = ("J", "L", "n")
_LARGEST_FACTOR, _LARGEST_FACTOR_OF_A_BUDGET = 16, 4


def next_finer(
    series: Series, section: ConvergenceSection, equation: Equation
) -> tuple[list[Sizes], list[FittedScheme]]:
    """Return the sizes and the scheme that each resolution of a series is compared with.

    Where that is another of its resolutions, the scheme is the same object, and so runs once.
    """
    formulas = size_formulas(section, series.method, equation)
    listed = [name for name in _NAMES if section.cost or len(formulas[name]) > 1]
    factors = _factors(series, listed, equation)
    known = list(zip(map(_plain, series.sizes), series.schemes, strict=True))
    all_sizes, schemes = [], []
    for size, member in zip(series.sizes, series.schemes, strict=True):
        chosen = {name: formulas[name][0] for name in _NAMES if name not in listed}
        chosen |= {name: _multiplied(name, size, factors[name], equation) for name in listed}
        if section.cost and equation.noise.most_levels:
            chosen["L"] = f"min({chosen['L']}, {equation.noise.most_levels})"
        try:
            finer = evaluate_sizes(chosen, equation, spatial=series.method.spatial)
            scheme = next((scheme for sizes, scheme in known if sizes == finer), None)
            scheme = scheme or series.method.problem(equation, finer).scheme
        except InputError as error:
            origin = f"`next` compares {sizes_in_words(size)} with a finer scheme, but for that, "
            raise error.with_key("reference", f"{origin}{error.key}: ") from None
        _require_finer(size, member, finer, scheme)
        all_sizes.append(finer)
        schemes.append(scheme)
    return all_sizes, schemes


def doubled(name: str, size: Sizes, equation: Equation) -> str:
    """Return J, L or n of a resolution, twice as fine and as a study would give it."""
    return _multiplied(name, size, [2] * len(_extents(name, size, equation)), equation)


def _plain(size: Sizes) -> Sizes:
    return {name: size[name] for name in _NAMES}


def _factors(series: Series, listed: list[str], equation: Equation) -> dict[str, list[int]]:
    """Return the whole factor for each side of each listed size.

    The side that grows most slowly is doubled, and the others keep pace with it. So a step that
    is listed in proportion to h² stays so, as the stability of an explicit scheme may need.
    """
    growths = {}
    for name in listed:
        first, last = (_extents(name, series.sizes[end], equation) for end in (0, -1))
        growths[name] = [math.log(b / max(a, 0.5)) for a, b in zip(first, last, strict=True)]
    rising = [growth for by_side in growths.values() for growth in by_side if growth > 0]
    largest = _LARGEST_FACTOR_OF_A_BUDGET if series.refined == "cost" else _LARGEST_FACTOR
    slowest, most_doublings = min(rising, default=1), math.log2(largest)
    return {
        name: [round(2 ** min(max(growth, 0) / slowest, most_doublings)) for growth in by_side]
        for name, by_side in growths.items()
    }


def _extents(name: str, size: Sizes, equation: Equation) -> list[int]:
    """Return the numbers that a refinement multiplies: steps, modes, cells or the degree."""
    if name == "n":
        return [size["n"]]
    if name == "J" and "degree" in size:
        return [size["degree"]]
    if name == "J" and "cells" in size:
        points = size["J"].sides or [round(size["J"].count ** (1 / equation.domain.dimension))]
        by_axis = zip(points, equation.domain.coordinates, strict=False)
        return [count + cells_beyond_the_points(equation.domain, axis) for count, axis in by_axis]
    return list(size[name].sides or [size[name].count])


def _multiplied(name: str, size: Sizes, factors: list[int], equation: Equation) -> str:
    """Return a size whose `_extents` are multiplied by these factors, as a study would give it."""
    pairs = zip(_extents(name, size, equation), factors, strict=True)
    counts = [max(1, extent * factor) for extent, factor in pairs]
    if name == "J" and "degree" in size:
        return str((counts[0] + 1) ** 2)
    if name == "J" and "cells" in size:
        by_axis = zip(counts, equation.domain.coordinates, strict=False)
        counts = [count - cells_beyond_the_points(equation.domain, axis) for count, axis in by_axis]
        if not size["J"].sides:
            return str(counts[0] ** equation.domain.dimension)
    if name != "n" and size[name].sides:
        return str(Size.per_side(counts))
    return str(counts[0])


def _require_finer(size: Sizes, member: FittedScheme, finer: Sizes, scheme: FittedScheme) -> None:
    """Refuse a pair whose difference would not be a fixed multiple of the error."""
    pair = f"`next` would compare {sizes_in_words(size)} with {sizes_in_words(finer)}"
    has_all_modes = finer["J"].contains(size["J"]) and finer["L"].contains(size["L"])
    if not has_all_modes or finer["n"] < size["n"] or scheme.identity() == member.identity():
        remedy = "Let the schedule depend on n, and let no formula fall as the others rise."
        raise InputError("reference", f"{pair}, which is no finer. {remedy}", code="too-coarse")
    sides = zip(finer["J"].along(1), size["J"].along(1), strict=True)
    if takes_a_mesh(scheme.spatial) and any(fine % coarse for fine, coarse in sides):
        raise InputError(
            "reference",
            f"{pair}, whose meshes do not nest. Give J as a list, and n as a formula in J.",
            code="meshes-do-not-nest",
        )
