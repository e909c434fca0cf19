"""Whether an integrator has `substeps` and an `output`.

A user's class may have attributes of these names for purposes of its own, such as a list that it
records into. Those are left alone.
"""

import inspect
from collections.abc import Iterator
from functools import partialmethod
from types import CodeType

from spde_core import limits
from spde_core.errors import InputError
from spde_core.notes import Note
from spde_core.scheme.integrators.base import Integrator


def checked_substeps(integrator: Integrator, steps: int) -> int:
    """Return the substeps of each of so many steps, or refuse the integrator's `substeps`."""
    key = "integrator.substeps"
    substeps = limits.count(key, getattr(integrator, "substeps", 1), limits.SUBSTEPS)
    limits.count(key, substeps * steps, limits.MERGED_STEPS, origin=f"times {steps:,} steps, it")
    return substeps


def drawn_substeps(integrator: Integrator, steps: int) -> int:
    """Return the substeps that a step may ask for, which is 1 if `substeps` is no valid count."""
    try:
        return checked_substeps(integrator, steps)
    except InputError:
        return 1


def require_valid_substeps(integrator: Integrator, steps: int) -> None:
    """Refuse bad `substeps` before any work, if the class visibly reads `subincrements`."""
    if integrator.is_users and _is_named_by_a_method(integrator, "subincrements"):
        checked_substeps(integrator, steps)


def has_output(integrator: Integrator) -> bool:
    """Tell whether the integrator's `output` is meant to process the states that are observed.

    It is if its arguments are named `step` and `coefficients`. A method with two other arguments
    counts too, unless the class calls that method itself.
    """
    if (signature := _signature_of_output(integrator)) is None:
        return False
    try:
        signature.bind("step", "coefficients")
    except TypeError:
        return False
    if list(signature.parameters)[:2] == ["step", "coefficients"]:
        return True
    return "output" not in vars(integrator) and not _is_named_by_a_method(integrator, "output")


def unused_output_caution(integrator: Integrator) -> Note | None:
    """Return a note if a method `output` takes arguments, but is not taken as the output."""
    signature = _signature_of_output(integrator)
    if signature is None or not signature.parameters or "output" in vars(integrator):
        return None
    if has_output(integrator):
        return None
    return Note(
        "unused-output",
        f"The method `output` of {integrator.label} is not applied to the states that are seen.",
        "If it should be, write `output(self, step, coefficients)`. Otherwise rename it.",
    )


def _signature_of_output(integrator: Integrator) -> inspect.Signature | None:
    """Return the signature of `output`, or None if it is the default or cannot be called."""
    attribute = inspect.getattr_static(integrator, "output", None)
    is_method = callable(attribute) or isinstance(attribute, classmethod | partialmethod)
    if attribute is Integrator.output or not is_method:
        return None
    try:
        return inspect.signature(integrator.output)
    except (AttributeError, TypeError, ValueError):
        return None


def _is_named_by_a_method(integrator: Integrator, name: str) -> bool:
    """Tell whether a method of the integrator's classes, other than `name`, uses that name."""
    for kind in type(integrator).__mro__:
        for method_name, method in vars(kind).items():
            function = inspect.unwrap(method) if inspect.isfunction(method) else None
            if method_name == name or not inspect.isfunction(function):
                continue
            if name in _names_in(function.__code__):
                return True
    return False


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
