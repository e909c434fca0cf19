"""The flows in A: which walls need a value or can hold one, and whether a space resolves them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from spde_core.arrays import Array, MaybeComplex
from spde_core.equation.fields.layout import Fields
from spde_core.equation.linear.terms import Forms, Terms
from spde_core.errors import InputError
from spde_core.notes import Note
from spde_core.spaces.conditions import WHOLE_BOUNDARY, Condition, Conditions
from spde_core.spaces.derivatives import AXES
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.forms import Cells, Form, named_by_axis, place_of
from spde_core.spaces.geometry import geometry_of

_TANGENTIAL = 0.1
"""A flow that crosses a wall with less than this share of its speed follows it, as on a polygon."""
_LARGEST_PECLET_NUMBER = 2.0
_ROUNDING = 1e-13
_NO_DIFFUSION = 1e-100
"""It stands for 0, so that an infinite Péclet number can pass through matrices."""
_BESIDE_THE_WALL = 1e-9
"""The distance, as a share of the domain's size, at which coefficients show how they end there."""
_SHARE_OF_THE_RADIUS, _NOTABLE_GROWTH = 0.05, 5.0


def require_conditions_at_the_inflow(
    terms: Terms, fields: Fields, domain: Domain, conditions: Sequence[Conditions]
) -> None:
    """Refuse walls with more or fewer values than characteristics enter, if nothing diffuses."""
    _, higher, forms = terms.as_forms(domain.coordinates)
    carried = {pair: form for pair, form in forms.items() if form.of_order(1).terms}
    diffusing_axes = dict.fromkeys(range(fields.components), "")
    for pair, form in forms.items():
        for component in pair:
            diffusing_axes[component] += "".join(term.inner for term in form.of_order(2).terms)
    for entry in higher:
        if entry.derivative.order > 2:
            diffusing_axes |= dict.fromkeys(entry[:2], AXES)
    for group in _coupled_groups(carried):
        of_group = [conditions[component // fields.parts] for component in group]
        free_axes = [
            axis not in "".join(diffusing_axes[component] for component in group)
            for axis in domain.coordinates
        ]
        if any(free_axes):
            _require_fitting_walls(terms.key, carried, group, free_axes, domain, of_group)


def _coupled_groups(forms: Forms) -> list[list[int]]:
    """Split the components that some forms join into groups that they keep apart."""
    groups: list[set[int]] = []
    for pair in forms:
        joined = [group for group in groups if not group.isdisjoint(pair)]
        groups = [group for group in groups if group not in joined] + [set(pair).union(*joined)]
    return [sorted(group) for group in groups]


def _require_fitting_walls(
    key: str,
    forms: Forms,
    group: list[int],
    free_axes: list[bool],
    domain: Domain,
    conditions: Sequence[Conditions],
) -> None:
    """Refuse a wall with fewer values than flows enter it, or with a value for one that leaves."""
    names = dict.fromkeys(part.part for of_one in conditions for part in of_one.parts)
    # The whole boundary comes first, so that the named parts override it.
    in_order = sorted(names, key=lambda name: name != WHOLE_BOUNDARY)
    all_parts = [Condition(name, is_fixed=False) for name in in_order]
    walls = geometry_of(domain).walls(
        replace(conditions[0], parts=tuple(all_parts)), np.random.default_rng(0)
    )
    for wall, places, normals in walls:
        on_the_wall = (of_one.on(wall.part) for of_one in conditions)
        values = sum(condition.is_fixed for condition in on_the_wall if condition)
        points, fastest = named_by_axis(places), 0.0
        across = np.zeros((places.shape[1], len(group), len(group)))
        for (target, source), form in forms.items():
            if target in group:
                velocity = form.velocity(points)
                fastest = max(fastest, float(abs(velocity).max()))
                across[:, group.index(target), group.index(source)] = (velocity * normals.T).sum(1)
        speeds = np.linalg.eigvals(across).real
        least = fastest * (_TANGENTIAL if domain.is_refined else 1e-9) + 1e-12
        has_no_diffusion = (abs(normals[~np.array(free_axes)]) < 1e-9).all(axis=0)
        has_too_few = has_no_diffusion & (values < (speeds < -least).sum(axis=1))
        has_too_many = has_no_diffusion & (values > (speeds <= least).sum(axis=1))
        for is_wrong, flow, verb in (
            (has_too_few, "enters", "lacks"),
            (has_too_many, "leaves", "has"),
        ):
            if is_wrong.any():
                raise InputError(
                    key,
                    f"it is ill-posed with this boundary: its flow {flow} at "
                    f"{place_of(is_wrong, points)}, where nothing diffuses across the wall and the "
                    f"wall {verb} a value. Give one value for each flow that enters, as in "
                    "`boundary: {left: {value: 0}}` with elements, or add a diffusion, or use "
                    "periodic sides.",
                    code="wrong-inflow",
                )


def unheld_value_caution(
    terms: Terms, fields: Fields, domain: Domain, conditions: Sequence[Conditions]
) -> Note | None:
    """Return a note if a wall has a value that a diffusion which degenerates there cannot hold.

    This is Feller's test. At the distance d from the wall, let the diffusion across it be a ∝ d^p,
    and let the flow towards it be b. Steady states then have slopes like d^−γ, with γ = p + d·b/a.
    For γ ≥ 1 they are unbounded unless they are constant, so the limit loses the value.
    """
    geometry = geometry_of(domain)
    distance = _BESIDE_THE_WALL * float((geometry.upper - geometry.lower).max())
    for (target, source), form in terms.as_forms(domain.coordinates).forms.items():
        if not (form.is_diffusion and form.of_order(2).terms):
            continue
        walls = geometry.walls(conditions[source // fields.parts], np.random.default_rng(0))
        for _, places, normals in (wall for wall in walls if wall.condition.is_fixed):
            near, far = (named_by_axis(places - k * distance * normals) for k in (1, 2))
            diffusion, further_in = (
                np.einsum("ip,pij,jp->p", normals, form.tensor(points), normals)
                for points in (near, far)
            )
            flow = (form.velocity(near) * normals.T).sum(axis=1)
            with np.errstate(all="ignore"):
                p = np.log2(further_in / diffusion)
                gamma = p + distance * flow / diffusion
            # From p = 2 on, as for Black–Scholes, nothing reaches the wall, and so no harm is done.
            if (is_unheld := (gamma > 0.999) & (p < 1.999)).any():
                return Note(
                    "unheld-value",
                    f"The equation cannot hold the value of {fields.label(target)} at "
                    f"{place_of(is_unheld, named_by_axis(places))}, since its diffusion vanishes "
                    "there or is outweighed by its flow. Unless the solution has that value by "
                    "itself, the results lose it as J grows, perhaps as slowly as 1/log J.",
                    "Give that wall `neumann`.",
                )
    return None


def peclet_caution(terms: Terms, axes: Sequence[str], cells: Cells | None) -> Note | None:
    """Return a note if a field is carried across a cell faster than it diffuses there."""
    if not cells:
        return None
    terms, cells = terms.as_forms(axes), cells.sampled()
    numbers = list(_peclet_numbers(terms, cells))
    if not numbers or (largest := np.max(numbers)) <= _LARGEST_PECLET_NUMBER * 1.001:
        return None
    place = place_of(np.max(numbers, axis=0) == largest, cells.centres)
    if largest > _NO_DIFFUSION**-0.5:
        return Note(
            "unresolved-advection",
            f"Near {place} the flow has a direction in which nothing diffuses, so the cell Péclet "
            "number is infinite. The scheme has no upwinding, and a front or rough noise leaves "
            "wiggles in it.",
            "Check the result on a finer mesh, or add a diffusion.",
        )
    # The number falls as h does, or faster beside a higher derivative.
    halved = np.max(list(_peclet_numbers(terms, Cells(cells.centres, cells.edges / 2))))
    needed = (largest / _LARGEST_PECLET_NUMBER) ** (1 / np.log2(largest / halved))
    finer = math.ceil(round(10 * needed, 6)) / 10
    return Note(
        "unresolved-advection",
        f"The cell Péclet number |b|·h/κ reaches {largest:.3g} near {place}. Above 2 the scheme, "
        "which has no upwinding, leaves wiggles beside a layer.",
        f"Make the mesh, the grid or the modes {finer:,g} times finer.",
    )


def growth_caution(discrete: MaybeComplex, frozen: MaybeComplex, end_time: float) -> Note | None:
    """Return a note if the finest modes of a space grow far faster than any plane wave does.

    Both arrays have eigenvalues of −A. A space may lose the first derivative of such modes, which
    in a system can be all that keeps them from growing.
    """
    growth, of_waves = -discrete.real.min(), max(0.0, -frozen.real.min())
    is_of_fine_modes = growth > _SHARE_OF_THE_RADIUS * abs(discrete).max()
    if not is_of_fine_modes or (growth - 2 * of_waves) * end_time < _NOTABLE_GROWTH:
        return None
    return Note(
        "spurious-growth",
        f"On this space A lets a mode grow at the rate {growth:.3g}, which the equation does not: "
        "the finest modes lose their first derivatives. No number of steps mends that.",
        "Use spectral with an odd J along periodic sides, or add a diffusion.",
    )


def _peclet_numbers(terms: Terms, cells: Cells) -> Iterator[Array]:
    """Yield the cells' Péclet numbers for each group of components that flows couple.

    With the diffusion a_i of a component, and the flow b_ij by which another enters it, the number
    along an edge e is the spectral radius of the matrix e·a_i⁻¹b_ij. For one field it is |b|·h/κ.
    """
    diffusing = terms.diffusing_pairs()
    # A wave or a dispersion has no Péclet number.
    exempt = {target for target, _ in diffusing if (target, target) not in diffusing}
    exempt |= {entry.target for entry in terms.entries if entry.derivative.order % 2}
    flows = {
        pair: form
        for pair, form in terms.forms.items()
        if form.of_order(1).terms
        and exempt.isdisjoint(pair)
        and (pair[0] == pair[1] or all((index, index) in diffusing for index in pair))
    }
    for group in _coupled_groups(flows):
        count, edges = len(cells.centres["x"]), cells.edges.shape[2]
        matrices = np.zeros((count, edges, len(group), len(group)))
        for (target, source), form in flows.items():
            if target in group:
                ratio = _over_the_diffusion(form.velocity(cells.centres), terms, target, cells)
                along_edges = (ratio[:, None] @ cells.edges)[:, 0]
                matrices[:, :, group.index(target), group.index(source)] = along_edges
        radii = matrices[..., 0] if len(group) == 1 else np.linalg.eigvals(matrices)
        yield abs(radii).max(axis=(1, 2))


def _over_the_diffusion(velocity: Array, terms: Terms, component: int, cells: Cells) -> Array:
    """Return a⁻¹b in each cell, for a component's diffusion tensor a and a flow b."""
    form = terms.forms.get((component, component), Form(terms.key, ()))
    diffusions, directions = np.linalg.eigh(form.tensor(cells.centres))
    diffusions = abs(diffusions)
    diffusions[diffusions < _ROUNDING * diffusions.max(axis=1, keepdims=True)] = 0
    # A higher derivative damps the finest wiggles as this much diffusion would.
    finest_wave = 2 / np.linalg.norm(cells.edges, axis=1).max(axis=1, keepdims=True)
    for target, source, derivative, factor in terms.entries:
        if target == source == component and derivative.order > 2:
            diffusions += abs(factor) * finest_wave ** (derivative.order - 2)
    speeds = np.einsum("cij,ci->cj", directions, velocity)
    speeds[abs(speeds) < _ROUNDING * abs(speeds).max(axis=1, keepdims=True)] = 0
    return np.asarray(np.einsum("cij,cj->ci", directions, speeds / (diffusions + _NO_DIFFUSION)))
