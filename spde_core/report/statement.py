"""The study's equation as one would write it in a paper."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

from spde_core.equation.boundary import by_part
from spde_core.equation.calculus import ITO, NAMES
from spde_core.equation.fields.layout import Fields, checked_names
from spde_core.formulas.expression import choice
from spde_core.formulas.spelling import words
from spde_core.report.typesetting import PRODUCT, added, typeset
from spde_core.spaces.meshes.shapes import shape_name
from spde_core.studyfile.sections import EquationSection

_DIMENSIONS = {"interval": 1, "square": 2, "rectangle": 2, "cube": 3, "box": 3}


@dataclass(frozen=True)
class Statement:
    """All but `place` and `calculus` are LaTeX."""

    equations: list[str]
    """One for each field."""
    starts: list[str]
    noise: str
    place: str
    """Words that lead up to `region`."""
    region: str
    calculus: str
    """Whose it is, in a word."""
    conditions: list[tuple[str, str]]
    """The name of each part of the boundary that has one, and the condition."""
    is_meshed: bool

    @property
    def has_flux_factors(self) -> bool:
        """Whether a condition has a κ that comes from `linear`, and so needs explaining."""
        return any(r"\kappa_" in condition for _, condition in self.conditions)

    @classmethod
    def of(cls, given: EquationSection) -> "Statement":
        names = ("u",) if given.fields is None else checked_names(given.fields, ())
        fields = Fields(names)
        by_key = {
            key: dict(zip(names, (own for _, own in fields.each(key, source, "0")), strict=True))
            for key in ("linear", "drift", "noise", "initial")
            if (source := getattr(given, key)) is not None
        }
        by_name = {name: {key: own[name] for key, own in by_key.items()} for name in names}
        starts = [_start(given, name, by_name[name]["initial"]) for name in names]
        starts[-1] += rf", \qquad 0 \lt t \le {typeset(given.end_time)}"
        equations = [_equation(given, name, by_name[name], names) for name in names]
        return cls(
            equations,
            starts,
            _noise(given),
            *_place(given),
            NAMES[_calculus(given)],
            _conditions(given, names),
            _is_meshed(given),
        )


def _varies(given: EquationSection) -> bool:
    return bool(words(given.diffusivity) & set("xyz"))


def _is_meshed(given: EquationSection) -> bool:
    has_parts = isinstance(given.boundary, dict)
    return bool(given.mesh or shape_name(given.domain) or has_parts or _varies(given))


def _conditions(given: EquationSection, names: Sequence[str]) -> list[tuple[str, str]]:
    found = []
    for part, own in (by_part(given.boundary) if isinstance(given.boundary, dict) else {}).items():
        each, equations = Fields(tuple(names)).each("", own.get("value", own.get("flux", "0"))), []
        for u, (_, data) in zip(map(typeset, names), each, strict=True):
            kappa = _factor(given.diffusivity) if given.linear is None else rf"\kappa_{{{u}}}\, "
            left = rf"{kappa}\partial_{{n}} {u}"
            left += f" + {_factor(own['robin'])}{u}" if "robin" in own else ""
            equations.append(f"{u if 'value' in own else left} = {typeset(data)}")
        found.append((part, r", \quad ".join(equations)))
    return found


def _factor(source: object, otherwise: str = "") -> str:
    return "" if source == "1" else typeset(source, PRODUCT, otherwise) + r"\, "


def _calculus(given: EquationSection) -> str:
    return choice("calculus", given.calculus or ITO, NAMES)


def _equation(given: EquationSection, name: str, own: dict[str, Any], names: Sequence[str]) -> str:
    u, arguments = typeset(name), ", ".join(("t", "x", *map(typeset, names)))
    rates = [_diffusion(given, u)] if "linear" not in own else [typeset(own["linear"])]
    rates.append(typeset(own["drift"], otherwise=f"f({arguments})"))
    rate = reduce(added, [part for part in rates if part != "0"] or ["0"])
    equation = rf"\mathrm{{d}}{u} = \left({rate}\right)\mathrm{{d}}t"
    if own["noise"] == "0":
        return equation
    noise = r"B(t, u)\, " if given.noise_matrix else _factor(own["noise"], f"g({arguments})")
    if _calculus(given) != ITO:
        noise = (noise or "1 ") + r"\circ "
    noise += r"\mathrm{d}W" + f"_{{{u}}}" * (len(names) > 1 and given.wiener != "shared")
    if given.noise_form == "divergence":
        noise = rf"\nabla \cdot \left({noise}\right)"
    return f"{equation} + {noise}"


def _diffusion(given: EquationSection, u: str) -> str:
    scale, is_bare = _factor(given.diffusivity), given.eigenvalues is not None
    linear = rf"-{scale}\Lambda {u}" if is_bare else rf"{scale}\Delta {u}"
    if _varies(given):
        linear = rf"\nabla \cdot \left({scale}\nabla {u}\right)"
    if given.power != "1":
        base = r"\Lambda" if is_bare else r"(-\Delta)"
        linear = f"-{scale}{{{base}}}^{{{typeset(given.power)}}} {u}"
    return linear if given.damping == "0" else f"{linear} - {_factor(given.damping)}{u}"


def _start(given: EquationSection, name: str, source: object) -> str:
    u, initial = typeset(name), typeset(source, otherwise=r"\xi(x)")
    start = f"{u}(0) = {initial}"
    if isinstance(source, list) or given.eigenvalues is not None:
        start = rf"\langle {u}(0), h_{{\ell}} \rangle = {initial}"
    variances = given.initial_covariance
    if (variances := variances.get(name) if isinstance(variances, dict) else variances) is None:
        return start
    variance = rf"\operatorname{{Var}} \langle {u}(0), h_{{\ell}} \rangle = {typeset(variances)}"
    return rf"{start} \text{{ in the mean, with }} {variance}"


def _noise(given: EquationSection) -> str:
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


def _place(given: EquationSection) -> tuple[str, str]:
    if given.eigenvalues is not None:
        return "The operator Λ has the eigenvalues", typeset(given.eigenvalues)
    if given.domain == "sphere":
        return "The domain is the sphere with the radius", typeset(given.length or 1)
    sides = given.length if isinstance(given.length, list) else [given.length or "1"]
    sides = sides if len(sides) > 1 else sides * _DIMENSIONS.get(given.domain or "", 1)
    lead = "The domain is"
    if not isinstance(given.boundary, dict):
        boundary = (given.boundary or "dirichlet").title().replace("Periodic", "periodic")
        lead = f"The boundary conditions are {boundary}, and the domain is"
    if given.mesh:
        return f"{lead} the mesh in {given.mesh.name}", ""
    size = typeset(sides[0], PRODUCT)
    if shape_name(given.domain) == "disc":
        return f"{lead} the disc with the radius", size
    if shape_name(given.domain):
        return f"{lead} the L-shape", rf"(-{size}, {size})^2 \setminus \{{x \ge 0,\ y \le 0\}}"
    return lead, r" \times ".join(f"(0, {typeset(side)})" for side in sides)
