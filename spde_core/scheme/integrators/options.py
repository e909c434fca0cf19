"""Whether an integrator has `substeps` and an `output`.

A user's class may have attributes of these names for purposes of its own, such as a list that it
records into. Those are left alone.
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from copy import copy

from spde_core import limits
from spde_core.errors import InputError
from spde_core.notes import Note
from spde_core.scheme.integrators.base import Integrator
from spde_core.usercode.instructions import attributes_named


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
    if integrator.is_users and _is_read_by_a_method(integrator, "subincrements"):
        checked_substeps(integrator, steps)


def has_output(integrator: Integrator) -> bool:
    """Tell whether the integrator's `output` is meant to process the states that are observed.

    It is if its arguments are named `step` and `coefficients`. A method or a function with two
    other arguments counts too, unless the class calls it itself.
    """
    if (signature := _signature_of_output(integrator)) is None:
        return False
    try:
        signature.bind("step", "coefficients")
    except TypeError:
        return False
    if list(signature.parameters)[:2] == ["step", "coefficients"]:
        return True
    return not _is_read_by_a_method(integrator, "output")


def unused_output_caution(integrator: Integrator) -> Note | None:
    """Return a note if an `output` takes arguments, but is not taken as the output."""
    signature = _signature_of_output(integrator) or _signature_of_inner_output(integrator)
    if signature is None or not signature.parameters or has_output(integrator):
        return None
    return Note(
        "unused-output",
        f"The `output` of {integrator.label} is not applied to the states that are seen.",
        "If it should be, write the method `output(self, step, coefficients)` in its class. "
        "Otherwise rename it.",
    )


def _signature_of_output(integrator: Integrator) -> inspect.Signature | None:
    """Return the signature of `output`, or None if it is the default or cannot be called."""
    if inspect.getattr_static(integrator, "output", None) is Integrator.output:
        return None
    with suppress(Exception):  # a property may raise anything
        # A cached property must leave no value on the user's object.
        return _signature(copy(integrator).output)
    return None


def _signature_of_inner_output(integrator: Integrator) -> inspect.Signature | None:
    """Return the signature of an `output` behind `__getattr__`, which our default hides."""
    with suppress(Exception):
        return _signature(inspect.getattr_static(integrator, "__getattr__")(integrator, "output"))
    return None


def _signature(output: Callable[..., object]) -> inspect.Signature | None:
    """Return a callable's signature, unless it is our default or a built-in such as `print`."""
    is_default = getattr(output, "__func__", None) is Integrator.output
    return None if is_default or inspect.isbuiltin(output) else inspect.signature(output)


def _is_read_by_a_method(integrator: Integrator, name: str) -> bool:
    """Tell whether a method of the integrator's classes, other than `name`, reads that name."""
    for kind in type(integrator).__mro__:
        for method_name, method in vars(kind).items():
            function = inspect.unwrap(method) if inspect.isfunction(method) else None
            if method_name == name or not inspect.isfunction(function):
                continue
            # Those that dataclasses write read every field, to compare or to show it.
            is_generated = method_name in ("__eq__", "__hash__", "__repr__")
            if not is_generated and name in attributes_named(function.__code__):
                return True
    return False
