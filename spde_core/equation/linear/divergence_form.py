"""A linear formula whose coefficients vary, multiplied out into terms ∂(coefficient·∂u).

A coefficient outside a second derivative moves inside by the product rule, so that equal operators
get equal terms however they are spelt.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from spde_core.errors import InputError
from spde_core.formulas.collecting import collected
from spde_core.formulas.derivatives import derivative, may_jump
from spde_core.formulas.simplification import simplified
from spde_core.formulas.trees import (
    DERIVATIVES,
    ON_OFFER,
    Call,
    Tree,
    as_text,
    evaluate,
    names_in,
    times,
    total,
)
from spde_core.spaces.derivatives import IDENTITY, Derivative
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.forms import FormTerm
from spde_core.spaces.meshes.domain import bounding_box


class Piece(NamedTuple):
    """The term outer(coefficient·inner(source)). A constant coefficient has nothing outside it."""

    source: int
    outer: str
    coefficient: Tree
    inner: Derivative


class Expansion:
    """The product rule for one key's formula.

    `of_constant_formula` gives the pieces of a part that has no coordinate in it.
    """

    def __init__(
        self, key: str, domain: Domain, of_constant_formula: Callable[[Tree], list[Piece]]
    ) -> None:
        self._key, self._domain, self._of_constant_formula = key, domain, of_constant_formula
        self._coordinates = frozenset(domain.coordinates)

    def pieces(self, tree: Tree) -> list[Piece]:
        """Multiply out a formula that is linear in the fields."""
        if names_in(tree).isdisjoint(self._coordinates):
            return self._of_constant_formula(tree)
        assert isinstance(tree, Call)
        first, last = tree.arguments[0], tree.arguments[-1]
        if tree.name == "Add":
            return self.pieces(first) + self.pieces(last)
        if tree.name == "Sub":
            return self.pieces(first) + self._times(-1.0, last)
        if tree.name == "USub":
            return self._times(-1.0, first)
        if tree.name == "Div":
            return self._times(simplified(Call("Div", (1.0, last))), first)
        if tree.name in DERIVATIVES:
            return [part for piece in self.pieces(first) for part in self._under(tree.name, piece)]
        assert tree.name == "Mult"
        if names_in(first) <= self._coordinates:
            return self._times(first, last)
        return self._times(last, first)

    def _times(self, factor: Tree, tree: Tree) -> list[Piece]:
        factor = self._worked_out(factor)
        return [part for piece in self.pieces(tree) for part in self._multiplied(factor, piece)]

    def _worked_out(self, coefficient: Tree) -> Tree:
        """Take the derivatives within a coefficient, such as the gradient of a potential."""
        if not isinstance(coefficient, Call):
            return coefficient
        arguments = tuple(map(self._worked_out, coefficient.arguments))
        if coefficient.name not in DERIVATIVES:
            if coefficient.name in ON_OFFER:
                cause = f"a coefficient cannot have {coefficient.name}(...) in it."
                raise InputError(self._key, f"{cause} Put that term in `drift`.", code="not-linear")
            return simplified(coefficient._replace(arguments=arguments))
        monomials = self._monomials(Derivative.named(coefficient.name))
        return total(*(reduce(self._slope, axes, arguments[0]) for axes in monomials))

    def _multiplied(self, factor: Tree, piece: Piece) -> Iterator[Piece]:
        """Apply c·∂F = ∂(c·F) − ∂c·F, from the outermost derivative inwards."""
        if not piece.outer:
            yield piece._replace(coefficient=times(factor, piece.coefficient))
            return
        axis, within = piece.outer[0], piece._replace(outer=piece.outer[1:])
        for part in self._multiplied(factor, within):
            yield part._replace(outer=axis + part.outer)
        if (slope := self._slope(factor, axis)) != 0:
            yield from self._multiplied(times(-1.0, slope), within)

    def _under(self, function: str, piece: Piece) -> Iterator[Piece]:
        operator = Derivative.named(function)
        if isinstance(piece.coefficient, float) and not piece.outer and operator.power >= 0:
            yield piece._replace(inner=piece.inner.then(operator))
        elif operator.power < 0:
            raise self._too_high()
        else:
            for axes in self._monomials(operator):
                yield piece._replace(outer=axes + piece.outer)

    def _monomials(self, operator: Derivative) -> list[str]:
        """Write a derivative of up to second order as a sum of derivatives along axes."""
        if operator.power < 0 or operator.drops_mean or operator.order > 2:
            raise self._too_high()
        if operator == IDENTITY:
            return [""]
        if not bounding_box(self._domain):
            raise InputError(
                self._key,
                "on the sphere only the factor of a field itself can vary, as in a potential. "
                "Give its derivatives constant factors.",
                code="wrong-domain",
            )
        for axis in sorted(set(operator.axes) - self._coordinates):
            cause = f"it has d{axis}, but the domain has no direction {axis}."
            raise InputError(
                self._key,
                f"{cause} Give `domain` or `length` more sides.",
                code="no-such-direction",
            )
        return (
            [2 * axis for axis in self._domain.coordinates] if operator.power else [operator.axes]
        )

    def terms(self, pieces: Iterable[Piece]) -> list[FormTerm]:
        """Add up the pieces of one source, with one derivative at most on each side."""
        summands: dict[tuple[str, str], list[Tree]] = defaultdict(list)
        for piece in pieces:
            for inner in self._monomials(piece.inner):
                for term in self._balanced(piece.outer, piece.coefficient, inner):
                    summands[term.outer, term.inner].append(term.coefficient)
        self._symmetrise(summands)
        terms = [FormTerm(*axes, self._sum(trees)) for axes, trees in sorted(summands.items())]
        return [term for term in terms if term.coefficient != 0]

    def _balanced(self, outer: str, coefficient: Tree, inner: str) -> Iterator[FormTerm]:
        if len(outer + inner) > 2:
            raise self._too_high()
        if len(inner) == 2:
            yield FormTerm(inner[0], inner[1], coefficient)
            yield FormTerm("", inner[1], times(-1.0, self._slope(coefficient, inner[0])))
        elif len(outer) == 2:
            yield FormTerm(outer[0], outer[1], coefficient)
            yield FormTerm(outer[0], "", self._slope(coefficient, outer[1]))
        else:
            yield FormTerm(outer, inner, coefficient)

    def _symmetrise(self, summands: dict[tuple[str, str], list[Tree]]) -> None:
        """Make the tensor symmetric, by ∂ᵢ(s·∂ⱼu) − ∂ⱼ(s·∂ᵢu) = ∂ᵢs·∂ⱼu − ∂ⱼs·∂ᵢu."""
        for first, second in ("xy", "xz", "yz"):
            above, below = summands.pop((first, second), []), summands.pop((second, first), [])
            skew = times(0.5, self._sum([*above, *(times(-1.0, tree) for tree in below)]))
            mean = self._sum(above) if skew == 0 else times(0.5, self._sum(above + below))
            summands[first, second], summands[second, first] = [mean], [mean]
            summands["", second].append(self._slope(skew, first))
            summands["", first].append(times(-1.0, self._slope(skew, second)))

    def _sum(self, trees: list[Tree]) -> Tree:
        """Add some coefficients as they are written, unless they come to a number."""
        tree = simplified(total(*trees))
        multiplied_out = simplified(collected(tree, self._coordinates))
        return multiplied_out if isinstance(multiplied_out, float) else tree

    def _slope(self, coefficient: Tree, axis: str) -> Tree:
        """Differentiate a coefficient, and refuse one whose jump would leave a delta."""
        if axis not in names_in(coefficient):
            return 0.0
        if may_jump(coefficient, axis):
            cause = f"may jump along {axis}"
        elif self._jumps_at_the_seam(coefficient, axis):
            cause = f"jumps at the periodic ends of {axis}"
        else:
            return derivative(coefficient, axis)
        raise InputError(
            self._key,
            f"the coefficient '{as_text(coefficient)}' {cause}, but the divergence form of its "
            "term needs its derivative. If the flux is continuous there, write the term as "
            "dx(a*u_x), and a mixed one as dx(a*u_y) + dy(a*u_x). Otherwise smooth the jump.",
            code="jump-outside-a-flux",
        )

    def _jumps_at_the_seam(self, coefficient: Tree, axis: str) -> bool:
        if axis not in self._domain.periodic_axes:
            return False
        box = self._domain.spatial
        shares = np.random.default_rng(0).uniform(size=(box.dimension, 16))
        points = {
            name: box.region.ends[name] * row for name, row in zip(box.axes, shares, strict=True)
        }
        with np.errstate(all="ignore"):
            first, last, inside = (
                evaluate(coefficient, points | {axis: place})
                for place in (0.0, box.region.ends[axis], points[axis])
            )
        return not np.all(abs(last - first) <= 1e-8 * np.max(abs(inside)))

    def _too_high(self) -> InputError:
        return InputError(
            self._key,
            "a term whose coefficient varies may have two derivatives at most, and no "
            "inverse_laplacian. Put that term in `drift`, or give it a constant factor.",
            code="order-too-high",
        )
