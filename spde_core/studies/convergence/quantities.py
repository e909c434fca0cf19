"""What a convergence study's numbers are, in the words of its sentences, figures and table."""

from dataclasses import dataclass

import pandas as pd

from spde_core.observers.functionals import SQUARED_NORM
from spde_core.studies.convergence.section import ConvergenceSection

_NATURES = {
    "exact": "The errors are exact",
    "finer": "The errors are distances to a finer scheme",
    "solution": "The errors are against the known solution",
    "next": "These are differences between each resolution and a twice finer one",
}
LIMITS_OF_DIFFERENCES = (
    "They are not the errors, and cannot see a scheme that converges to a wrong limit."
)


@dataclass(frozen=True)
class Quantities:
    """The names of the errors, which depend on the reference and on the norm."""

    reference: str
    """exact, finer, next or solution, as in the column of that name."""
    section: ConvergenceSection

    @classmethod
    def of(cls, errors: pd.DataFrame, section: ConvergenceSection) -> "Quantities":
        """Read the reference from the table. That of an earlier release has only its `method`."""
        named = set(errors.get("reference", ())) & set(_NATURES)
        if not named:
            named = {"exact" if method == "exact" else "finer" for method in errors["method"]}
        # A study may have exact errors for some parameters, and the lesser claim holds for all.
        return cls(max(named, key=list(_NATURES).index), section)

    @property
    def are_differences(self) -> bool:
        """Whether each resolution is compared with the next finer one, which gives no error."""
        return self.reference == "next"

    @property
    def noun(self) -> str:
        return "difference" if self.are_differences else "error"

    @property
    def nature(self) -> str:
        """The sentences that say what the resolutions are compared with."""
        nature = _NATURES[self.reference]
        if not self.section.tail:
            nature += " in the first J modes"
        return f"{nature}. {LIMITS_OF_DIFFERENCES}" if self.are_differences else f"{nature}."

    @property
    def weak_definition(self) -> str:
        """The sentence that says which mean the weak error is about."""
        functional = self.section.functional
        subject = functional if isinstance(functional, str) else "the functional"
        if subject == SQUARED_NORM:
            subject = "the squared norm"
        return f"The weak {self.noun} is that of the mean of {subject} at the end time."

    def norm(self, as_math: bool = False) -> str:
        """Return the name of the norm in space, or nothing for the L² norm of all the fields."""
        sobolev = self.section.sobolev
        if isinstance(sobolev, dict):
            spaces = [f"{_sobolev(order, as_math)} of {field}" for field, order in sobolev.items()]
            return " and ".join(spaces)
        return _sobolev(sobolev, as_math) if sobolev else ""

    def norm_of(self, error: str, as_math: bool = False) -> str:
        """Return the `norm`, or nothing for an error that is not measured in it."""
        return "" if error == "weak" or error.endswith("_max") else self.norm(as_math)

    def name(self, error: str) -> str:
        """Return a name such as "final error" or "weak difference"."""
        return f"{error.replace('_', ' ')} {self.noun}"

    def label(self, error: str) -> str:
        """Return the label of an axis that shows the size of this error."""
        label = self.name(error)
        if error == "weak":
            label = f"size of the {label}"
        if norm := self.norm_of(error, as_math=True):
            label += f" in {norm}"
        return f"{label}\nto a twice finer resolution" if self.are_differences else label


def _sobolev(order: float, as_math: bool) -> str:
    return _space("H", order, as_math) if order else _space("L", 2, as_math)


def _space(letter: str, exponent: float, as_math: bool) -> str:
    return f"${letter}^{{{exponent:g}}}$" if as_math else f"{letter}^{exponent:g}"
