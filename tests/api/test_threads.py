"""Studies that share a process, and its settings."""

import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib as mpl
import numpy as np
import pytest
import xarray as xr
import zarr

from spde_core import Equation, run_study
from spde_core.running.storage import stores
from spde_core.spaces.sizes import Size
from tests.helpers import HEAT, refused


@pytest.fixture
def threads():
    """They take turns as often as they can."""
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    with ThreadPoolExecutor(2) as pool:
        yield pool
    sys.setswitchinterval(before)


def test_studies_in_threads_keep_their_numbers_and_leave_no_settings(threads, tmp_path):
    def run(seed, folder):
        study = {"seed": seed, "paths": 8, "equation": HEAT, "sweep": {"J": 2, "n": [2, 3, 4, 5]}}
        found = run_study(study, directory=tmp_path / f"{folder}{seed}", progress=False)
        return found.tables["ratios"], found

    alone, settings = [run(seed, "alone")[0] for seed in (1, 2)], dict(mpl.rcParams)
    tables, found = zip(*threads.map(run, (1, 2), ["together"] * 2), strict=True)
    assert all(table.equals(right) for table, right in zip(tables, alone, strict=True))
    assert all(threads.map(lambda own: own.figures, found))
    assert dict(mpl.rcParams) == settings


def test_stores_of_one_shape(threads, tmp_path):
    def write(number):
        stores.write_store(tmp_path / str(number), {"a": (("row",), np.full(3, number))}, {})
        return stores.read_store(tmp_path / str(number), ["a"])[0]["a"][0]

    assert list(threads.map(write, range(40))) == list(range(40))


def test_a_shared_equation(threads):
    equation, counts = Equation(**HEAT), [3, 4] * 100
    assert list(map(len, threads.map(equation.initial.coefficients, map(Size, counts)))) == counts


def test_reading_formulas_leaves_the_warnings_alone(threads):
    filters = list(warnings.filters)
    assert all(threads.map(lambda text: Equation(covariance=text), ["l**-2"] * 200))
    assert warnings.filters == filters


@pytest.mark.parametrize("text", ["1if u else 2", "0x1for u", "1.5e-3or u", r"'\d'"])
def test_what_python_would_warn_of_is_only_refused(text, recwarn):
    with refused("noise", "syntax"):
        Equation(covariance=1, noise=text)
    assert not recwarn


def test_blas_keeps_one_thread_until_the_last_study_ends(monkeypatch):
    """SciPy's is loaded late, and the thread that began first ends first."""
    code = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info
from spde_core.running.process_settings import one_blas_thread

def counts():
    import scipy.linalg
    return {library["num_threads"] for library in threadpool_info()}

before = threadpool_info()[0]["num_threads"]
second, thread = one_blas_thread(), ThreadPoolExecutor(1)
with one_blas_thread():
    thread.submit(second.__enter__).result()
assert thread.submit(counts).result() == {1}
thread.submit(second.__exit__, None, None, None).result()
assert counts() == {before}
"""
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    "setting", [{"default_zarr_format": 2}, {"array.order": "F"}, {"json_indent": 0}], ids=str
)
def test_the_users_zarr_settings(setting, tmp_path):
    values = np.arange(6.0).reshape(2, 3)
    stores._in_memory.cache_clear()
    with zarr.config.set(setting):
        stores.write_store(tmp_path / "s", {"a": (("i", "j"), values)}, {})
        assert (stores.read_store(tmp_path / "s", ["a"])[0]["a"] == values).all()
    assert (xr.open_zarr(tmp_path / "s")["a"] == values).all()
