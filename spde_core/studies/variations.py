"""The keys that every kind of study can vary."""

from collections.abc import Mapping
from typing import Any

from pydantic import ConfigDict, Field

from spde_core.model.spelling import words
from spde_core.model.trees import CONSTANTS, FUNCTIONS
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
    spatial: kinds.SpatialMethods | None = None
    """spectral (the default) or differences."""
    quadrature: kinds.Count | None = None
    """Nodes per direction in space."""

    @classmethod
    def _takes_parameter(cls, key: str, value: object, data: Mapping[str, Any]) -> bool:
        """Not `j` where `J` is missing, nor a key whose values are words: those are slips."""
        for_missing = {key.upper(), key.lower()} & ({"J", "n"} - set(data))
        return not for_missing and words(str(value)) <= {*CONSTANTS, *FUNCTIONS}
