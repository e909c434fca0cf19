"""The pieces of code in a study: finding them among its values, and identifying them."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from spde_core.equation.equation import Equation
from spde_core.scheme.integrators.base import Integrator
from spde_core.scheme.integrators.copies import fresh_copy
from spde_core.studyfile.python_file import study_of
from spde_core.usercode.caches import renew_caches
from spde_core.usercode.identity import Identity, identify
from spde_core.usercode.imports import Program
from spde_core.usercode.marks import ATTRIBUTE, CodeHash, MarkedCallable


def run_and_identify(program: Program, is_quiet: bool = False) -> tuple[Any, list[Identity]]:
    """Run a study file, and return its study as plain data with the identity of each piece."""
    with study_of(program, is_quiet) as study:
        data = plain(study)
        # This also runs the imports within functions, while the folder can be imported from.
        identities = identities_of(data, program.folder)
    return data, identities


def identities_of(data: Any, folder: Path) -> list[Identity]:
    """Identify each piece of code in a study's plain data, and renew its caches."""
    identities = [identify(piece, folder) for piece in pieces_of(data)]
    for identity in identities:
        identity.obstacles.extend(renew_caches(identity.cached, folder))
    return identities


def plain(value: Any) -> Any:
    """Return a study's value without NumPy's types, ranges or an `Equation`."""
    if isinstance(value, Equation):
        return plain({key: item for key, item in value.given.items() if item is not None})
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return list(map(plain, value)) if isinstance(value, list | tuple | range) else value


def mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """Apply a function to each single value within dictionaries and lists."""
    if isinstance(value, dict):
        return {key: mapped(item, change) for key, item in value.items()}
    return [mapped(item, change) for item in value] if isinstance(value, list) else change(value)


def pieces_of(data: Any) -> list[Any]:
    """List each of the user's callables and integrators in a study's plain data, once."""
    values: list[Any] = []
    mapped(data, values.append)
    return list({id(value): value for value in values if _is_users_code(value)}.values())


def _is_users_code(value: object) -> bool:
    if isinstance(value, Integrator):
        return True
    # A class in the place of its object is refused later, under its key.
    return callable(value) and not (isinstance(value, type) and issubclass(value, Integrator))


def with_mark(piece: Any, code_hash: CodeHash) -> Any:
    if not isinstance(piece, Integrator):
        return MarkedCallable(piece, code_hash)
    twin = fresh_copy(piece)
    vars(twin)[ATTRIBUTE] = code_hash
    return twin
