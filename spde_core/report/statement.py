"""The study's equation as one would write it in a paper."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

from spde_core.equation.calculus import ITO, NAMES
from spde_core.equation.equation import Equation
from spde_core.equation.fields.layout import Fields, checked_names
from spde_core.equation.parameters import words_in
from spde_core.equation.walls import Place, Walls, read_walls
from spde_core.formulas.expression import choice
from spde_core.formulas.spelling import words
from spde_core.formulas.trees import subtrees
from spde_core.report.typesetting import PRODUCT, added, typeset, typeset_tree
from spde_core.running.case import Case
from spde_core.spaces.conditions import ENDS_OF_THE_AXES, WHOLE_BOUNDARY
from spde_core.spaces.derivatives import AXES
from spde_core.spaces.domains.sides import Boundary
from spde_core.spaces.meshes.shapes import shape_name
from spde_core.studies.columns import parameter_columns
from spde_core.studyfile.sections import EquationSection

_DIMENSIONS = {"interval": 1, "square": 2, "rectangle": 2, "cube": 3, "box": 3}
_MOST_PARTS_OF_A_SOURCE = 2000


@dataclass(frozen=True)
class Statement:
    """The pieces of the page's statement. Its texts are LaTeX, but for `place` and `calculus`."""

    equations: list[str]
    """The equation of each field."""
    starts: list[str]
    noise: str
    place: str
    """Words that lead up to `region`."""
    region: str
    calculus: str
    """Itô or Stratonovich."""
    conditions: list[tuple[str, str]]
    """The name of each part of the boundary that has one, and the condition."""
    is_meshed: bool
    has_varying_diffusivity: bool
    has_unlike_modes: bool
    """Whether the fields have different eigenfunctions."""
    has_flux_factors: bool
    """Whether a condition has a κ that comes from `linear`, and so needs explaining."""
    solutions: list[str]
    """The known solution of each field, if there is one."""
    source_definition: str
    """What the source s is, if the solution is manufactured."""
    sources: list[str]
    """The source of each component, written out with the values of the parameters."""
    swept: str
    """The values of any swept parameters that `sources` are for, in words."""

    @classmethod
    def of(cls, given: EquationSection, case: Case | None = None) -> "Statement":
        """State the equation as the study gives it, with its parameters by name.

        A manufactured source is written out for the `case`, if there is one.
        """
        names = ("u",) if given.fields is None else checked_names(given.fields, ())
        formulas: dict[str, dict[str, Any]] = {name: {} for name in names}
        for key in ("linear", "drift", "noise", "initial", "solution"):
            if (source := getattr(given, key)) is not None:
                for name, (_, formula) in zip(
                    names, Fields(names).each(key, source, "0"), strict=True
                ):
                    formulas[name][key] = formula
        solutions = []
        if given.solution is None:
            starts = [_start(given, name, formulas[name]["initial"]) for name in names]
        else:
            starts = [f"{typeset(name)}(0) = {{{typeset(name)}}}^{{*}}(0)" for name in names]
            solutions = [
                f"{{{typeset(name)}}}^{{*}} = {typeset(formulas[name]['solution'])}"
                for name in names
            ]
        labels = case.labels if case else {}
        starts[-1] += rf", \qquad 0 \lt t \le {typeset(given.end_time)}"
        walls = case.equation.walls if case else _walls(given, names)
        parts = [
            (part, keys, (of_field.field,) if of_field.field else names)
            for of_field in walls
            for part, keys in (of_field.parts or {}).items()
        ]
        place, region = _place(given, walls)
        has_flux = any("value" not in keys for _, keys, _ in parts)
        return cls(
            equations=[_equation(given, name, formulas[name], names) for name in names],
            starts=starts,
            noise=_noise(given),
            place=place,
            region=region,
            calculus=NAMES[_calculus(given)],
            conditions=[(part, _condition(given, keys, fields)) for part, keys, fields in parts],
            has_varying_diffusivity=_has_varying_diffusivity(given),
            is_meshed=bool(parts) or _is_meshed(given),
            has_unlike_modes=len({of_field.kind for of_field in walls}) > 1,
            has_flux_factors=has_flux and given.linear is not None,
            solutions=solutions,
            source_definition=_source_definition(given) if given.manufactured else "",
            sources=_sources(case.equation) if case and given.manufactured else [],
            swept=", ".join(f"{key} = {labels[key]:g}" for key in parameter_columns(labels)),
        )


def _source_name(name: str, names: Sequence[str]) -> str:
    return "s" if len(names) == 1 else f"s_{{{typeset(name)}}}"


def _source_definition(given: EquationSection) -> str:
    second = r" + \tfrac{1}{2} \sum_{\ell} \partial_{\beta_{\ell}}^{2} u^{*}"
    if _calculus(given) != ITO or "brownian" not in words_in(given.solution):
        second = ""
    return rf"s = \partial_{{t}} u^{{*}}{second} - A u^{{*}} - f(u^{{*}})"


def _sources(equation: Equation) -> list[str]:
    """Write out the source of each real component, unless one is too long to be read."""
    if any(len(list(subtrees(source))) > _MOST_PARTS_OF_A_SOURCE for source in equation.sources):
        return []
    fields, lines = equation.fields, []
    for component, source in enumerate(equation.sources):
        field, part = divmod(component, fields.parts)
        name = _source_name(fields.names[field], fields.names)
        if fields.is_complex:
            name = rf"\operatorname{{{('Re', 'Im')[part]}}}\, {name}"
        lines.append(f"{name} = {typeset_tree(source)}")
    return lines


def _has_varying_diffusivity(given: EquationSection) -> bool:
    return bool(words(given.diffusivity) & {*"xyz", "region"})


def _is_meshed(given: EquationSection) -> bool:
    return bool(given.mesh or shape_name(given.domain))


def _side_lengths(given: EquationSection) -> list[str]:
    sides = given.length if isinstance(given.length, list) else [given.length or "1"]
    return sides if len(sides) > 1 else sides * _DIMENSIONS.get(given.domain or "", 1)


def _walls(given: EquationSection, names: Sequence[str]) -> list[Walls]:
    """Read `boundary` without the domain, which a stored study may no longer be able to make."""
    sides = {WHOLE_BOUNDARY, *(end for ends in ENDS_OF_THE_AXES for end in ends)}
    place = Place("domain", len(_side_lengths(given)), is_box=True, has_part=sides.__contains__)
    return read_walls(given.boundary, names, place)


def _kind_in_words(kind: Boundary) -> str:
    if isinstance(kind, str):
        return kind if kind == "periodic" else kind.title()
    by_axis = zip(kind, AXES, strict=False)
    return " and ".join(f"{_kind_in_words(word)} along {axis}" for word, axis in by_axis)


def _walls_in_words(walls: Sequence[Walls]) -> str:
    """Name the conditions that words give. Those that parts give are stated by themselves."""
    phrases = []
    for _, kind, parts, field in walls:
        if parts is None:
            phrases.append(_kind_in_words(kind) + (f" for {field}" if field else ""))
    if not phrases and isinstance(kind := walls[0].kind, tuple):
        periodic = [axis for word, axis in zip(kind, AXES, strict=False) if word == "periodic"]
        return f"periodic along {' and '.join(periodic)}" if periodic else ""
    return ", and ".join(phrases)


def _condition(given: EquationSection, keys: Mapping[str, Any], names: Sequence[str]) -> str:
    """State the condition that these keys give on one part of the boundary, for every field."""
    by_field = Fields(tuple(names)).each("", keys.get("value", keys.get("flux", "0")))
    equations = []
    for u, (_, data) in zip(map(typeset, names), by_field, strict=True):
        left = u
        if "value" not in keys:
            kappa = _factor(given.diffusivity) if given.linear is None else rf"\kappa_{{{u}}}\, "
            left = rf"{kappa}\partial_{{n}} {u}"
            if "robin" in keys:
                left += f" + {_factor(keys['robin'])}{u}"
        equations.append(f"{left} = {typeset(data)}")
    return r", \quad ".join(equations)


def _factor(source: object, otherwise: str = "") -> str:
    """Typeset a formula that multiplies what follows, which is nothing if it is 1."""
    return "" if source == "1" else typeset(source, PRODUCT, otherwise) + r"\, "


def _calculus(given: EquationSection) -> str:
    return choice("calculus", given.calculus or ITO, NAMES)


def _equation(
    given: EquationSection, name: str, formulas: dict[str, Any], names: Sequence[str]
) -> str:
    """State one field's equation from its formulas, which are given by their keys."""
    u, arguments = typeset(name), ", ".join(("t", "x", *map(typeset, names)))
    rates = [_diffusion(given, u)] if "linear" not in formulas else [typeset(formulas["linear"])]
    rates.append(typeset(formulas["drift"], otherwise=f"f({arguments})"))
    if given.manufactured:
        rates.append(_source_name(name, names))
    rate = reduce(added, [part for part in rates if part != "0"] or ["0"])
    equation = rf"\mathrm{{d}}{u} = \left({rate}\right)\mathrm{{d}}t"
    if formulas["noise"] == "0":
        return equation
    noise = r"B(t, u)\, " if given.noise_matrix else _factor(formulas["noise"], f"g({arguments})")
    if _calculus(given) != ITO:
        noise = (noise or "1 ") + r"\circ "
    noise += r"\mathrm{d}W"
    if len(names) > 1 and given.wiener != "shared":
        noise += f"_{{{u}}}"
    if given.noise_form == "divergence":
        noise = rf"\nabla \cdot \left({noise}\right)"
    return f"{equation} + {noise}"


def _diffusion(given: EquationSection, u: str) -> str:
    """State A·u from `diffusivity`, `power` and `damping`."""
    scale, is_bare = _factor(given.diffusivity), given.eigenvalues is not None
    linear = rf"-{scale}\Lambda {u}" if is_bare else rf"{scale}\Delta {u}"
    if _has_varying_diffusivity(given):
        linear = rf"\nabla \cdot \left({scale}\nabla {u}\right)"
    if given.power != "1":
        base = r"\Lambda" if is_bare else r"(-\Delta)"
        linear = f"-{scale}{{{base}}}^{{{typeset(given.power)}}} {u}"
    return linear if given.damping == "0" else f"{linear} - {_factor(given.damping)}{u}"


def _start(given: EquationSection, name: str, source: object) -> str:
    """State one field's initial value, with its variances if it is random."""
    u, initial = typeset(name), typeset(source, otherwise=r"\xi(x)")
    start = f"{u}(0) = {initial}"
    if isinstance(source, list) or given.eigenvalues is not None:
        start = rf"\langle {u}(0), h_{{\ell}} \rangle = {initial}"
    variances = given.initial_covariance
    if isinstance(variances, dict):
        variances = variances.get(name)
    if variances is None:
        return start
    variance = rf"\operatorname{{Var}} \langle {u}(0), h_{{\ell}} \rangle = {typeset(variances)}"
    return rf"{start} \text{{ in the mean, with }} {variance}"


def _noise(given: EquationSection) -> str:
    """State the Wiener process, by its covariance in space or by its modes."""
    if given.kernel is not None:
        return rf"\mathrm{{E}}\, W(t, x)\, W(t, x') = t\, {typeset(given.kernel, PRODUCT)}"
    if given.correlation is not None:
        covariance = (
            rf"\mathrm{{E}}\, W(t, x)\, W(t, x') = t\, {typeset(given.correlation, PRODUCT)}"
        )
        return rf"{covariance}, \qquad r = |x - x'|"
    if given.covariance is None and given.noise_modes is None:  # allowed only without noise
        return "W = 0"
    mode = "h" if given.noise_modes is None else r"\varphi"
    parts = [rf"W = \sum_{{\ell}} \sqrt{{q_{{\ell}}}}\, {mode}_{{\ell}}\, \beta_{{\ell}}"]
    parts.append(rf"q_{{\ell}} = {typeset(given.covariance or 1)}")
    if given.wiener == "complex":
        parts.append(r"\beta_{\ell} = (\beta_{\ell, 1} + i\, \beta_{\ell, 2}) / \sqrt{2}")
    if given.noise_modes is not None:
        parts.append(rf"\varphi_{{\ell}} = {typeset(given.noise_modes)}")
    return r", \qquad ".join(parts)


def _place(given: EquationSection, walls: Sequence[Walls]) -> tuple[str, str]:
    """Return words on the domain, and the LaTeX that they lead up to."""
    if given.eigenvalues is not None:
        return "The operator Λ has the eigenvalues", typeset(given.eigenvalues)
    if given.domain == "sphere":
        return "The domain is the sphere with the radius", typeset(given.length or 1)
    sides, lead = _side_lengths(given), "The domain is"
    if boundary := _walls_in_words(walls):
        lead = f"The boundary conditions are {boundary}, and the domain is"
    if given.mesh:
        return f"{lead} the mesh in {given.mesh.name}", ""
    size = typeset(sides[0], PRODUCT)
    if shape_name(given.domain) == "disc":
        return f"{lead} the disc with the radius", size
    if shape_name(given.domain):
        return f"{lead} the L-shape", rf"(-{size}, {size})^2 \setminus \{{x \ge 0,\ y \le 0\}}"
    return lead, r" \times ".join(f"(0, {typeset(side)})" for side in sides)
