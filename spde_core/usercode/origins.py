"""Which code is a user's, and which belongs to this package, to Python or to a library."""

import hashlib
import sys
import sysconfig
from collections.abc import Mapping
from functools import cache
from importlib.metadata import distribution, packages_distributions
from pathlib import Path
from types import ModuleType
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
    if folders := list(namespace.get("__path__", ())):  # a package with no __init__.py
        return is_users_file(str(Path(folders[0], "__init__.py")))
    # Python and its compiled libraries make some modules that have no file.
    package, _, submodule = str(namespace.get("__name__")).partition(".")
    if submodule and package in sys.modules:
        return is_users_namespace(vars(sys.modules[package]))
    return package not in sys.stdlib_module_names


def is_users_module(module: ModuleType | None) -> bool:
    """Tell whether a module is a user's. None stands for one that Python's imports do not know."""
    return module is None or is_users_namespace(vars(module))


def is_compiled(module: ModuleType) -> bool:
    """Tell whether a module is an extension in machine code."""
    return str(vars(module).get("__file__")).endswith((".so", ".pyd"))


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
