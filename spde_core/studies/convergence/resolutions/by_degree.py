"""Exact errors on the sphere at degrees with too many modes to follow one by one.

Where the 2k + 1 harmonics of the degree k are treated alike, their errors add up to those of one
mode with their summed variance.
"""

import math
import re
from dataclasses import replace

import numpy as np

from spde_core import conventions, limits
from spde_core.equation.equation import Equation
from spde_core.equation.linear.operator import Diffusion
from spde_core.errors import InputError
from spde_core.formulas.spelling import plain_text, words
from spde_core.scheme.fitted import FittedScheme
from spde_core.scheme.schedules import level_steps
from spde_core.spaces.sizes import Size
from spde_core.studies.methods import Method
from spde_core.studies.sizes import Sizes

MOST_MODES = (limits.DEGREE + 1) ** 2
_DEGREES_OF_THE_INITIAL_VALUE = 48


class ByDegree:
    """An `equation` with one mode for each degree, whose errors are those on the sphere."""

    def __init__(self, sphere: Equation, method: Method, finest: Sizes) -> None:
        if (
            not sphere.is_scalar
            or sphere.initial_deviations
            or not isinstance(sphere.operator, Diffusion)
        ):
            raise refusal(finest, "one real field, without `linear` or `initial_covariance`")
        covariance, initial = sphere.given.get("covariance") or "0", sphere.initial
        texts = [covariance, method.schedule, method.grid.formula or ""]
        differs_within_degree = any(isinstance(text, list) or "l" in words(text) for text in texts)
        if differs_within_degree or not sphere.noise.is_diagonal:
            need = "noise in t alone, and a covariance, schedule and grid in k or lam"
            raise refusal(finest, need)
        count = Size(_DEGREES_OF_THE_INITIAL_VALUE**2)
        squares = sphere.initial.coefficients(count) ** 2
        total = initial.squared_norm(count) if initial.is_integrated else 0
        if initial.sequence:
            total = float((initial.coefficients(Size(initial.sequence.length or 1)) ** 2).sum())
        if total - squares.sum() > 1e-10 * total:
            need = f"an initial value within the degree {_DEGREES_OF_THE_INITIAL_VALUE - 1}"
            raise refusal(finest, need)
        by_degree = np.add.reduceat(squares, np.arange(_DEGREES_OF_THE_INITIAL_VALUE) ** 2)
        # In the bare spectrum, the mode l stands for the degree k = l − 1.
        variance = re.sub(r"\bk\b", "(l - 1)", plain_text(covariance))
        self._one_of_each = sphere.replaced(
            **dict.fromkeys(("domain", "length", "solution")),
            manufactured=False,
            eigenvalues=f"l*(l - 1)*{float(sphere.domain.laplacian(Size(2))[1]) / 2!r}",
            covariance=variance,
            initial=np.sqrt(by_degree).tolist(),
        )
        self.equation = self._one_of_each.replaced(covariance=f"(2*l - 1)*({variance})")
        self._method = method

    def scheme(self, size: Sizes) -> tuple[FittedScheme, int]:
        """Return the scheme by degrees, and the increments that the one on the sphere draws."""
        J, L = math.isqrt(size["J"].count), math.isqrt(size["L"].count)
        if size["L"].count != L**2:
            raise refusal(size, "an L that is a square, so that it takes whole degrees")
        assert isinstance(self._method.schedule, str)
        steps = level_steps(self._one_of_each, self._method.schedule, size["n"], Size(L))
        method = replace(self._method, schedule=list(map(str, steps.tolist())))
        scheme = method.problem(self.equation, {"J": Size(J), "L": Size(L), "n": size["n"]}).scheme
        return scheme, int(steps @ (2 * np.arange(L) + 1))


def refusal(size: Sizes, need: str) -> InputError:
    """Return the refusal of a degree that is too high for a study without this `need`."""
    most = math.isqrt(conventions.LISTED_MODES) - 1
    cause = f"at {size['degree']:,} the modes reach past {most}, and so it needs {need}."
    return InputError("degree", f"{cause} Change that, or lower the degree.", code="past-limit")
