"""Which code is a user's, and which belongs to this package, to Python or to a library."""

import hashlib
import sys
import sysconfig
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib.metadata import distribution, packages_distributions
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

_PACKAGE = Path(__file__).resolve().parents[1]
_EXAMPLES = _PACKAGE / "bundled" / "config"
_OF_PYTHON = [Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "scripts")]
_CHECKED_ON_UPGRADE = {"spde_core", "numpy", "scipy", "numba"}
"""A store outlives an upgrade of these if it is reproduced, so their releases name no case."""


@cache
def is_users_file(filename: str) -> bool:
    """Tell whether a file of code is neither ours, nor Python's, nor an installed package's."""
    if filename.startswith("<"):  # code from a prompt or a text has no file
        return not filename.startswith("<frozen")
    path = Path(filename).resolve()
    if path.is_relative_to(_EXAMPLES):
        return True
    if any(path.is_relative_to(folder) for folder in (_PACKAGE, *_OF_PYTHON)):
        return False
    return not any(map(_is_installed, path.parents))


@cache
def _is_installed(folder: Path) -> bool:
    """Tell whether a folder holds installed packages, or is one that pip has put elsewhere."""
    if folder.name in ("site-packages", "dist-packages"):
        return True
    return folder.name.isidentifier() and any(folder.parent.glob(f"{folder.name}-*.dist-info"))


def is_users_namespace(namespace: Mapping[str, Any]) -> bool:
    """Tell whether the globals of a function or a module are a user's. A notebook's are."""
    if filename := namespace.get("__file__"):
        return is_users_file(str(filename))
    with suppress(KeyError, StopIteration):  # a package with no __init__.py has only its folders
        return is_users_file(str(Path(next(iter(namespace["__path__"])), "__init__.py")))
    # Python and its compiled libraries make some modules that have no file.
    package, _, submodule = str(namespace.get("__name__")).partition(".")
    if submodule and package in sys.modules:
        return is_users_namespace(vars(sys.modules[package]))
    return package not in sys.stdlib_module_names


def is_users_module(module: ModuleType | None) -> bool:
    """Tell whether a module is a user's. None stands for one that Python's imports do not know."""
    return module is None or is_users_namespace(vars(module))


def is_users_definition(value: object) -> bool:
    """Tell whether a function, or a method of a class, is written in a user's code.

    Its module does not show that, since Snakemake runs a Snakefile within one of its own.
    """
    if isinstance(value, type):
        return any(map(_is_in_users_file, vars(value).values()))
    return isinstance(value, FunctionType) and (
        is_users_namespace(value.__globals__) or _is_in_users_file(value)
    )


def _is_in_users_file(value: object) -> bool:
    filename = value.__code__.co_filename if isinstance(value, FunctionType) else ""
    return Path(filename).is_absolute() and is_users_file(filename)


def is_compiled(module: ModuleType) -> bool:
    """Tell whether a module is an extension in machine code."""
    return str(vars(module).get("__file__")).endswith((".so", ".pyd"))


def is_cached_function(value: object) -> bool:
    """Tell whether `functools.cache` or `lru_cache` has made this value."""
    return type(value).__module__ == "functools" and hasattr(value, "cache_parameters")


def is_numba_function(value: object) -> bool:
    """Tell whether this is a Python function that Numba compiles."""
    return type(value).__module__.startswith("numba.") and hasattr(value, "py_func")


def is_numbas_envelope(value: object) -> bool:
    """Tell whether Numba would pickle this by itself, with a user's modules by their names."""
    return (type(value).__module__, type(value).__name__) == (
        "numba.core.serialize",
        "_CustomPickled",
    )


@cache
def release_of(package: str) -> str:
    """Return what tells apart the releases of an installed package.

    That is a hash of its files, since a package of one's own often changes under one version.
    """
    if package in _CHECKED_ON_UPGRADE or package in sys.stdlib_module_names:
        return ""
    described = []
    for name in sorted(set(_distributions().get(package, ()))):
        installed = distribution(name)
        files = (installed.read_text("RECORD") or "").splitlines()
        described.append(installed.version)
        described += sorted(
            line
            for line in files
            if line.startswith((f"{package}/", f"{package}.")) and "__pycache__" not in line
        )
    return hashlib.sha256("\n".join(described).encode()).hexdigest()


@cache
def _distributions() -> Mapping[str, list[str]]:
    return packages_distributions()
