"""What is asked of a space's quadrature: the integrands, and the one request for a rule."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from spde_core.arrays import Array
from spde_core.spaces.domains.base import NodeOptions
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.region import Points
from spde_core.spaces.quadrature.rules import Rules
from spde_core.spaces.quadrature.survey import STAND_INS_FOR_U, Survey, stand_ins
from spde_core.spaces.sizes import Size

AtNodes = Callable[[Points, float, Array], Array]
"""A function of the points, t and u, whose values are (node, path)."""


class Integrand(NamedTuple):
    """One function of t, x and u, under the key by which the user gave it."""

    key: str
    function: AtNodes
    survey: Survey | None
    """The function's jumps and peaks. A callable shows nothing of its form, and has None."""
    source_weights: Array | None = None
    """The weight of each j, for a function that is integrated against h_j and not h_j·h_ℓ."""

    @property
    def snapshots(self) -> list["Integrand"]:
        """The function at some fixed times, if its features move."""
        surveys = self.survey.snapshots if self.survey else {}
        return [
            Integrand(self.key, partial(_at_time, self.function, time), survey)
            for time, survey in surveys.items()
        ]

    @property
    def times(self) -> list[float]:
        """Some times that show how the function changes in time."""
        if self.survey is None or "t" not in self.survey.axes:
            return [0.0]
        return list(self.survey.landmarks.crossings("t", 4, 8).tolist())

    def sampled(self, points: Points) -> Array:
        """Return the values at a constant u, as (node, time), with 0 where they are undefined."""
        u = np.full((len(points["x"]), 1), STAND_INS_FOR_U[0])
        with np.errstate(all="ignore"):
            values = [self.function({**points, **stand_ins(u)}, t, u) + 0 * u for t in self.times]
        return np.asarray(np.nan_to_num(np.hstack(values), posinf=0, neginf=0))


def _at_time(function: AtNodes, time: float, points: Points, _: float, u: Array) -> Array:
    return function(points, time, u)


def require_integrable(integrands: Iterable[Integrand]) -> None:
    for integrand in integrands:
        if integrand.survey:
            integrand.survey.integrable(integrand.key)


class Integrands(ABC):
    """All that one rule has to integrate. A space asks only for the forms that it goes by."""

    @abstractmethod
    def as_functions(self, J: Size, L: Size) -> Sequence[Integrand]:
        """List the functions, for a space with J rows and a noise with L levels."""

    @abstractmethod
    def typical_values(self, nodes: Quadrature) -> list[Array]:
        """Evaluate each function as (node, 1), at a typical time and state."""

    def sampled_modes(self, L: Size, nodes: Quadrature) -> Array:
        """Evaluate some modes of the noise, from coarse to fine, as (node, mode)."""
        return np.empty((nodes.count, 0))

    def sampled_variances(self, L: Size) -> Array:
        """Return the variance that each of the `sampled_modes` stands for."""
        return np.empty(0)


class RuleRequest(NamedTuple):
    """The whole input of a space's choice of a rule, and so the key under which it is kept."""

    integrands: Integrands
    L: Size
    options: NodeOptions
    strict: bool = False
    """True to put edges at even a mild kink, as the small errors of a refinement in space need."""


class Datum(Protocol):
    """A function in space that is projected once, as the initial value is."""

    @property
    def is_function(self) -> bool:
        """False if it is given by its coefficients."""

    @property
    def survey(self) -> Survey | None:
        """The jumps and peaks of the datum, if it is a function."""

    def coefficients(self, size: Size) -> Array:
        """Return its integrals against the domain's eigenfunctions of that size."""

    def rules(self, size: Size) -> Rules:
        """Return a rule that is fine enough for its products with those eigenfunctions."""

    def values(self, rules: Rules) -> Array:
        """Evaluate it as (node, 1)."""

    def error(self, size: Size) -> float:
        """Estimate the relative error of `coefficients`."""
