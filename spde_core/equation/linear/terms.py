"""The two kinds of term that A has: entries with constant factors, and forms."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from spde_core.formulas.simplification import simplified
from spde_core.formulas.trees import Tree, total
from spde_core.spaces.derivatives import Derivative
from spde_core.spaces.forms import Form, FormTerm, diffusion_terms


class Entry(NamedTuple):
    """The term factor·derivative(source) in the equation of the target. Both are components."""

    target: int
    source: int
    derivative: Derivative
    factor: float

    @property
    def fits_a_form(self) -> bool:
        """True if the derivative is local, and of the second order at most."""
        derivative = self.derivative
        return derivative.power >= 0 and not derivative.drops_mean and derivative.order <= 2

    def is_along_an_axis(self, dimension: int) -> bool:
        """Tell whether the derivative is no power of the Laplacian, which u_xx is on a line."""
        axes = self.derivative.axes
        return bool(axes) and (dimension > 1 or len(axes) % 2 == 1)

    def form_terms(self, axes: Sequence[str]) -> tuple[FormTerm, ...]:
        """Return the entry as terms of a form, on a domain with these axes."""
        if self.derivative.power:
            return diffusion_terms(self.factor, axes)
        along = self.derivative.axes
        if len(along) < 2:
            return (FormTerm("", along, self.factor),)
        first, second = along[0], along[1]
        if first == second:
            return (FormTerm(first, first, self.factor),)
        return FormTerm(first, second, self.factor / 2), FormTerm(second, first, self.factor / 2)


Forms = Mapping[tuple[int, int], Form]
"""For a target and a source, the form by which the source enters the target's equation."""


class Terms(NamedTuple):
    """All terms of A, under the user's `key` for them."""

    key: str
    entries: Sequence[Entry]
    forms: Forms

    def with_entries_as_forms(
        self, must_move: Callable[[Entry], bool], axes: Sequence[str]
    ) -> "Terms":
        """Move some entries into the forms.

        A form with a second derivative takes all those of its target and source along, since only
        their sum has a sign.
        """
        diffusing = {pair for pair, form in self.forms.items() if form.of_order(2).terms}
        for entry in self.entries:
            if entry.fits_a_form and entry.derivative.order == 2 and must_move(entry):
                diffusing.add((entry.target, entry.source))
        summands: dict[tuple[int, int], list[FormTerm]] = defaultdict(list)
        for pair, form in self.forms.items():
            summands[pair] += form.terms
        kept = []
        for entry in self.entries:
            pair = entry.target, entry.source
            goes_along = entry.derivative.order == 2 and pair in diffusing
            if entry.fits_a_form and (goes_along or must_move(entry)):
                summands[pair] += entry.form_terms(axes)
            else:
                kept.append(entry)
        forms = {}
        for pair, terms in sorted(summands.items()):
            if added := _added_up(terms):
                forms[pair] = Form(self.key, added, self._is_diffusion(*pair))
        return Terms(self.key, kept, forms)

    def as_forms(self, axes: Sequence[str]) -> "Terms":
        """Move into the forms every entry that fits one."""
        return self.with_entries_as_forms(lambda _: True, axes)

    def pairs(self) -> list[tuple[int, int]]:
        """List the target and the source of each form and each entry."""
        return [*self.forms, *(entry[:2] for entry in self.entries)]

    def diffusing_pairs(self) -> set[tuple[int, int]]:
        """Return the pairs of a target and a source that a second or higher derivative joins."""
        pairs = {pair for pair, form in self.forms.items() if form.of_order(2).terms}
        return pairs | {entry[:2] for entry in self.entries if entry.derivative.order >= 2}

    def _is_diffusion(self, target: int, source: int) -> bool:
        """Tell whether nothing else in A could make up for a negative diffusion of this pair."""
        others = {pair for pair in self.diffusing_pairs() if source in pair} - {(target, source)}
        has_higher_order = any(
            entry.source == source and entry.derivative.order > 2 for entry in self.entries
        )
        return target == source and not (others or has_higher_order)


def _added_up(terms: Sequence[FormTerm]) -> tuple[FormTerm, ...]:
    coefficients: dict[tuple[str, str], list[Tree]] = defaultdict(list)
    for term in terms:
        coefficients[term.outer, term.inner].append(term.coefficient)
    sums = (
        FormTerm(*axes, trees[0] if len(trees) == 1 else simplified(total(*trees)))
        for axes, trees in sorted(coefficients.items())
    )
    return tuple(term for term in sums if term.coefficient != 0)
