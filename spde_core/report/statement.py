"""The study's equation as one would write it in a paper."""

from dataclasses import dataclass

from spde_core.report.typesetting import PRODUCT, added, typeset
from spde_core.studyfile.sections import EquationSection

_DIMENSIONS = {"interval": 1, "square": 2, "rectangle": 2, "cube": 3, "box": 3}


@dataclass(frozen=True)
class Statement:
    """All but `place` are LaTeX."""

    equation: str
    start: str
    noise: str
    place: str
    """Words that lead up to `region`."""
    region: str

    @classmethod
    def of(cls, given: EquationSection) -> "Statement":
        times = rf"0 \lt t \le {typeset(given.end_time)}"
        return cls(
            _equation(given), rf"{_start(given)}, \qquad {times}", _noise(given), *_place(given)
        )


def _factor(source: object, otherwise: str = "") -> str:
    return "" if source == "1" else typeset(source, PRODUCT, otherwise) + r"\, "


def _equation(given: EquationSection) -> str:
    scale, is_bare = _factor(given.diffusivity), given.eigenvalues is not None
    linear = rf"-{scale}\Lambda u" if is_bare else rf"{scale}\Delta u"
    if given.power != "1":
        base = r"\Lambda" if is_bare else r"(-\Delta)"
        linear = f"-{scale}{{{base}}}^{{{typeset(given.power)}}} u"
    if given.damping != "0":
        linear += f" - {_factor(given.damping)}u"
    if given.drift != "0":
        linear = added(linear, typeset(given.drift, otherwise="f(t, x, u)"))
    noise = r"B(t, u)\, " if given.noise_matrix else _factor(given.noise, "g(t, x, u)")
    return rf"\mathrm{{d}}u = \left({linear}\right)\mathrm{{d}}t + {noise}\mathrm{{d}}W"


def _start(given: EquationSection) -> str:
    initial = typeset(given.initial, otherwise=r"\xi(x)")
    if isinstance(given.initial, list) or given.eigenvalues is not None:
        return rf"\langle u(0), h_{{\ell}} \rangle = {initial}"
    return f"u(0) = {initial}"


def _noise(given: EquationSection) -> str:
    if given.kernel is not None:
        return rf"\mathrm{{E}}\, W(t, x)\, W(t, x') = t\, {typeset(given.kernel, PRODUCT)}"
    mode = "h" if given.noise_modes is None else r"\varphi"
    parts = [rf"W = \sum_{{\ell}} \sqrt{{q_{{\ell}}}}\, {mode}_{{\ell}}\, \beta_{{\ell}}"]
    parts.append(rf"q_{{\ell}} = {typeset(given.covariance or 1)}")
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
    boundary = (given.boundary or "dirichlet").title().replace("Periodic", "periodic")
    region = r" \times ".join(f"(0, {typeset(side)})" for side in sides)
    return f"The boundary conditions are {boundary}, and the domain is", region
