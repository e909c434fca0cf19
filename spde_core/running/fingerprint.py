"""Hashes of the code that results depend on."""

import hashlib
import json
from collections.abc import Iterable
from functools import cache
from importlib.metadata import version
from pathlib import Path

from spde_core import kernels
from spde_core.version import __version__

_PACKAGE = Path(__file__).parents[1]
_NUMERICAL_SOURCE = (
    *(f"{folder}/**/*.py" for folder in ("formulas", "kernels", "spaces", "equation", "scheme")),
    *(f"{folder}/**/*.py" for folder in ("observers", "exact", "statistics", "checks", "usercode")),
    *("arrays.py", "conventions.py", "errors.py", "limits.py", "notes.py", "studies/*/case*.py"),
    *(
        f"running/{name}.py"
        for name in ("case", "probe", "sums", "process_settings", "clusters/worker")
    ),
    *(f"running/storage/{name}.py" for name in ("case_files", "case_stores")),
)
_NUMERICAL_LIBRARIES = ("numpy", "scipy", "numba", "llvmlite", "scikit-fem", "meshio")


def digest(*parts: object) -> str:
    """Return a short hash of some plain data."""
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]


def _source_digest(patterns: Iterable[str]) -> str:
    files = sorted({path for pattern in patterns for path in _PACKAGE.glob(pattern)})
    return digest(*(path.read_text(encoding="utf-8") for path in files))


# Read at import, so that it describes the code in memory even if the files change afterwards.
_NUMERICAL_DIGEST = digest(_source_digest(_NUMERICAL_SOURCE), *map(version, _NUMERICAL_LIBRARIES))


def numerical_code() -> str:
    """Return the hash of all that computes paths. Stores of other code count once adopted."""
    return digest(_NUMERICAL_DIGEST, kernels.selected())


def all_code() -> str:
    """Return the hash of the whole package, which decides whether tables are made again."""
    return _source_digest(["**/*.py", "report/templates/*", "studies/*/*.html"])


def provenance() -> dict[str, object]:
    """Return what every store and record says of the code that made it."""
    return {"code": numerical_code(), "versions": _library_versions()}


@cache
def _library_versions() -> dict[str, str]:
    names = (*_NUMERICAL_LIBRARIES, "dask", "xarray", "zarr", "snakemake")
    return {"spde-sweep": __version__} | {name: version(name) for name in names}
