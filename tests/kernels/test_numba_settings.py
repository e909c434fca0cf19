"""The numbers do not depend on Numba's cache, its settings or its private parts."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from spde_core import Discretisation, Equation, simulate
from tests.helpers import ROOT

RUN = """
from spde_core import Discretisation, Equation, kernels, simulate
run = simulate(Equation(covariance="l**-2", noise="cos(u)"), Discretisation(6, 4))
print([run["lhs"].item(), int(kernels.are_compiled())])
"""


@pytest.fixture(scope="module")
def right():
    run = simulate(Equation(covariance="l**-2", noise="cos(u)"), Discretisation(6, 4))
    return pytest.approx(run["lhs"].item(), rel=1e-11)


def in_a_process(before="", folder=ROOT, **settings):
    """LHS, whether the kernels were compiled, and the warnings."""
    command, environment = [sys.executable, "-c", before + RUN], os.environ | settings
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return *json.loads(done.stdout), done.stderr


def test_without_the_compiler(right):
    assert in_a_process(NUMBA_DISABLE_JIT="1") == (right, False, "")


@pytest.mark.system
@pytest.mark.parametrize(
    "part",
    [
        "numba.np.random._constants.wi_double",
        "numba.core.caching.FunctionCache",
        "numba.core.cgutils.for_range_slice",
        "numba.core.cgutils.unpack_tuple",
    ],
)
def test_a_private_part_that_has_moved(part, right, tmp_path):
    before = f"import {part.rpartition('.')[0]}; del {part}"
    lhs, is_compiled, said = in_a_process(before, NUMBA_CACHE_DIR=str(tmp_path))
    assert (lhs, is_compiled) == (right, False)
    assert said.count("NumPy takes their place") == 1


@pytest.mark.system
def test_a_cache_that_cannot_grow(right, tmp_path):
    before = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))"
    settings = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    assert in_a_process(before, **settings) == (right, True, "")
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


@pytest.mark.system
def test_the_cache_follows_a_change_in_a_function_that_a_kernel_calls(right, tmp_path):
    shutil.copytree(ROOT / "spde_core", tmp_path / "spde_core")

    def cached():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("kernels-*/*")}

    assert in_a_process(folder=tmp_path) == (right, True, "")
    first = cached()
    assert in_a_process(folder=tmp_path) == (right, True, "")
    assert cached() == first != {}
    (source,) = (p for p in tmp_path.rglob("*.py") if "plus[row] + minus[row]" in p.read_text())
    source.write_text(source.read_text().replace("plus[row] + minus[row]", "plus[row]"))
    lhs, is_compiled, _ = in_a_process(folder=tmp_path)
    assert is_compiled
    assert lhs != right
    assert cached().keys().isdisjoint(first)
