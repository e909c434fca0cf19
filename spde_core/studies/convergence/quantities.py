"""What a convergence study's numbers are, in the words of its sentences, figures and table."""

import textwrap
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
_LABEL_WIDTH = 30
_LIMITS_OF_DIFFERENCES = (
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
        return f"{nature}. {_LIMITS_OF_DIFFERENCES}" if self.are_differences else f"{nature}."

    @property
    def weak_definition(self) -> str:
        """The sentence that says which mean the weak error is about."""
        functional = self.section.functional
        subject = functional if isinstance(functional, str) else "the functional"
        if subject == SQUARED_NORM:
            subject = "the squared norm"
        when = "at the end time"
        if self.section.average_from is not None:
            when = f"averaged over time from t = {self.section.average_from}"
        return f"The weak {self.noun} is that of the mean of {subject}, {when}."

    def norm(self, as_math: bool = False) -> str:
        """Return the name of the norm in space, or nothing for the L² norm of all the fields."""
        sobolev, exponent = self.section.sobolev, self.section.lebesgue
        if isinstance(sobolev, dict):
            spaces = {field: _space(order, exponent, as_math) for field, order in sobolev.items()}
            return " and ".join(f"{space} of {field}" for field, space in spaces.items())
        return _space(sobolev or 0, exponent, as_math) if sobolev or exponent != 2 else ""

    def norm_of(self, error: str, as_math: bool = False) -> str:
        """Return the `norm`, or nothing for an error that is not measured in it."""
        return "" if error == "weak" or error.endswith("_max") else self.norm(as_math)

    def name(self, error: str, as_math: bool = False) -> str:
        """Return a name such as "final error", "final L^4 difference" or "weak error"."""
        if error == "weak" and self.section.average_from is not None:
            return f"weak {self.noun} of the time average"
        words = [error.replace("_", " "), self.noun]
        if self.section.lebesgue != 2 and self.norm_of(error):
            words.insert(1, _space(0, self.section.lebesgue, as_math))
        return " ".join(words)

    def full_name(self, error: str, as_math: bool = False) -> str:
        """Return the `name`, with any Sobolev norm or choice of fields after it."""
        name, norm = self.name(error, as_math), self.norm_of(error, as_math)
        return f"{name} in {norm}" if norm and self.section.sobolev else name

    def label(self, error: str) -> str:
        """Return the label of an axis that shows the size of this error."""
        label = self.full_name(error, as_math=True)
        if error == "weak":
            label = textwrap.fill(f"size of the {label}", _LABEL_WIDTH)
        elif isinstance(self.section.sobolev, dict) and len(self.section.sobolev) > 1:
            label = label.replace(" in ", "\nin ", 1)
        if self.are_differences:
            return f"{label}\nfrom a twice finer resolution"
        return f"{label}\nagainst the known solution" if self.reference == "solution" else label


def _space(order: float, exponent: float, as_math: bool) -> str:
    """Name a Sobolev space of this order, or for the order 0 a Lebesgue space."""
    letter, index = ("H", order) if order else ("L", exponent)
    return f"${letter}^{{{index:g}}}$" if as_math else f"{letter}^{index:g}"
