"""The keys that every kind of study can vary."""

from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import ConfigDict, Field

from spde_core.formulas.spelling import words
from spde_core.formulas.trees import CONSTANTS, FUNCTIONS
from spde_core.scheme.grids import Grid
from spde_core.studyfile import values as kinds
from spde_core.studyfile.sections import Section


class Variations(Section):
    """Any other key is a parameter, with its values."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, kinds.Numbers] = Field(init=False)

    schedule: kinds.Schedules = ["uniform"]
    """uniform, optimal, dyadic, terminal, a formula in n, l, q and lam, or a list of steps."""
    grid: kinds.Grids = [Grid()]
    """equidistant, terminal, {kind: graded or jittered, c_disc: c}, or {nodes: a formula}."""
    integrator: kinds.Integrators | None = None
    """Time steppers: names such as crank-nicolson or tamed-etd, or three formulas in z."""
    spatial: kinds.Spaces | None = None
    """spectral (the default), differences, elements, or {kind: elements, degree: 2}."""
    quadrature: kinds.Nodes | None = None
    """Nodes per direction in space, or with elements in each cell."""
    refinements: kinds.Formulas | None = None
    """In place of J on a disc, an L-shape or a mesh: how often every edge is halved."""

    @classmethod
    def _takes_parameter(cls, key: str, value: object, data: Mapping[str, Any]) -> bool:
        """Not `j` where `J` is missing, nor a key whose values are words: those are slips."""
        for_missing = {key.upper(), key.lower()} & ({"J", "n"} - set(data))
        return not for_missing and words(str(value)) <= {*CONSTANTS, *FUNCTIONS}


class Product(Variations):
    """The product of these values."""

    J: kinds.Formulas | None = None
    """Solution modes: numbers, sizes per side such as 128x256, or formulas in L and n."""
    L: kinds.Formulas | None = None
    """Noise levels, likewise, with formulas in J and n. The default is J."""
    n: kinds.Formulas | None = None
    """The steps of the finest level."""


def moments_of(given: Sequence[float] | None) -> list[float]:
    """In order, and as a table shows them."""
    return [int(p) if p.is_integer() else p for p in sorted(set(given or [2.0]))]
