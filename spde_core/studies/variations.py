"""The keys that every kind of study can vary."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import ConfigDict, Field

from spde_core import limits
from spde_core.errors import InputError
from spde_core.formulas.spelling import words
from spde_core.formulas.trees import CONSTANTS, FUNCTIONS
from spde_core.scheme.grids import Grid
from spde_core.studyfile import values as kinds
from spde_core.studyfile.sections import PARAMETER_MARK, Section


class Variations(Section):
    """The keys that all sections have. Any other key is a parameter, with its values."""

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

    def swept_parameters(self) -> dict[str, list[float]]:
        """Return the values of each parameter, by its name in the formulas."""
        further_keys = self.model_extra or {}
        return {name.removesuffix(PARAMETER_MARK): values for name, values in further_keys.items()}

    def require_case_count(self, key: str, size_counts: Mapping[str, int]) -> None:
        """Refuse a section with too many cases, under its `key`.

        `size_counts` says by which factor each of the kind's own keys multiplies the cases.
        """
        grids = self.grid.values() if isinstance(self.grid, dict) else [self.grid]
        lists = {
            name: getattr(self, name) or [None] for name in ("schedule", "integrator", "spatial")
        }
        factors = [*size_counts.items(), ("grid", max(map(len, grids)))]
        factors += [
            (name, len(values)) for name, values in (lists | self.swept_parameters()).items()
        ]
        count = math.prod(factor for _, factor in factors)
        if count > limits.CASES:
            origin = " times ".join(
                f"{factor:,} for `{name}`" for name, factor in factors if factor > 1
            )
            cause = f"{origin} make {count:,} cases, which is past the limit of {limits.CASES:,}."
            raise InputError(key, f"{cause} Split the study.", code="too-many-cases")

    @classmethod
    def _hint_for(cls, key: str, value: object) -> str:
        hint = super()._hint_for(key, value)
        if words(str(value)).isdisjoint({"J", "L", "n"}):
            return hint
        return (
            f"{hint} A swept parameter takes only numbers, so give `{key}: a*(its formula)` under "
            "`equation.parameters`, and sweep `a`."
        )

    @classmethod
    def _takes_parameter(cls, key: str, value: object, data: Mapping[str, Any]) -> bool:
        """Take any key but a likely slip: `j` where `J` is missing, or one with words as values."""
        is_miscased = {key.upper(), key.lower()} & ({"J", "n"} - set(data))
        return not is_miscased and words(str(value)) <= {*CONSTANTS, *FUNCTIONS}


class Product(Variations):
    """A section with a case for each combination of its values."""

    J: kinds.Formulas | None = None
    """Solution modes: numbers, sizes per side such as 128x256, or formulas in L and n."""
    L: kinds.Formulas | None = None
    """Noise levels, likewise, with formulas in J and n. The default is J."""
    n: kinds.Formulas | None = None
    """The steps of the finest level."""


def moments_of(given: Sequence[float] | None) -> list[float]:
    """Return a section's moments in order, with whole ones as integers for the tables."""
    return [int(p) if p.is_integer() else p for p in sorted(set(given or [2.0]))]
