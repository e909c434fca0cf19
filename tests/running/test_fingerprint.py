"""All the code that decides stored numbers is in the fingerprint."""

import ast
import sys
from importlib.metadata import packages_distributions

from spde_core.running import fingerprint
from spde_core.running.case import Case
from spde_core.studies.study import KINDS
from tests.helpers import ROOT

# A module or a library that the numerical code imports is in the fingerprint, or has a reason here.
DECIDES_NO_NUMBER = {
    "spde_core": "It lists the public names.",
    "spde_core.version": "A release with the same numerical code keeps its stores.",
    "spde_core.running.fingerprint": "It makes the hashes.",
    "spde_core.running.resources": "It cuts the work into tasks, which changes no batch.",
    "spde_core.running.storage.files": "It moves files.",
    "spde_core.running.storage.folder": "It names files.",
    "spde_core.running.storage.stores": "It keeps bits, and has a format version.",
    "spde_core.studies.control": "It runs when the tables are made, and nothing of it is stored.",
    "spde_core.studyfile.sections": "What it reads is in the names of the cases.",
    "cloudpickle": "It carries a user's code to the workers.",
    "threadpoolctl": "It sets the number of threads to one.",
}
COVERED = {
    path for glob in fingerprint._NUMERICAL_SOURCE for path in ROOT.glob(f"spde_core/{glob}")
}


def source_of(module):
    path = ROOT / module.replace(".", "/")
    return next((p for p in (path.with_suffix(".py"), path / "__init__.py") if p.exists()), None)


def imported_by(path):
    """Imports within functions count too."""
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for module in (f"{node.module}.{alias.name}" for alias in node.names):
                yield module if source_of(module) else node.module


def descendants(kind):
    return [kind, *(below for child in kind.__subclasses__() for below in descendants(child))]


def test_every_kind_of_case_and_the_worker_are_covered():
    modules = {kind.__module__ for kind in descendants(Case)} | {
        "spde_core.running.clusters.worker"
    }
    modules = {module for module in modules if module.startswith("spde_core")}
    assert len(modules) > len(KINDS)
    assert set(map(source_of, modules)) <= COVERED


def test_all_that_the_covered_code_imports_is_covered():
    imported = {module for path in COVERED for module in imported_by(path)}
    ours = {module for module in imported if module.startswith("spde_core")}
    outside = {module for module in ours if source_of(module) not in COVERED}
    distributions = packages_distributions()
    for library in {module.partition(".")[0] for module in imported - ours}:
        if library not in sys.stdlib_module_names:
            outside |= set(distributions[library]) - set(fingerprint._NUMERICAL_LIBRARIES)
    assert "spde_core.limits" in ours
    assert outside - DECIDES_NO_NUMBER.keys() == set()
