"""Running studies from tests: in this process, or through the real command."""

import os
import re
import runpy
import subprocess
import sys
import textwrap
import tracemalloc
import warnings
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
import yaml

from benchmarks.in_memory import Computer, in_memory
from spde_core import Equation, limits, simulate
from spde_core.checks.judgement import CHECKS
from spde_core.errors import AccuracyWarning, InputError, StabilityWarning
from spde_core.notes import Code
from spde_core.observers.functionals import FormulaFunctional
from spde_core.report.summary import Summary
from spde_core.scheme.problem import Problem
from spde_core.spaces.sizes import Size
from spde_core.studies.kind import Tables
from spde_core.studies.study import KINDS
from spde_core.studies.tables import read_csv

ROOT = Path(__file__).parents[1]
BIN = Path(sys.executable).parent
NONLINEAR = "(1 - u) / (1 + u**2)"
HEAT = {"diffusivity": 0.1, "covariance": "l**-2", "initial": "4*x*(1 - x)"}


def example(name):
    if (python_file := ROOT / "config" / f"{name}.py").exists():
        return runpy.run_path(str(python_file))["study"]
    return yaml.safe_load((ROOT / "config" / f"{name}.yaml").read_text())


def peak_memory(*runs):
    """Return the least peak of traced memory, in bytes, among calls that do nearly the same work.

    One call is not enough. Once in some 100,000 new names, such as those of files, Python rebuilds
    its table of interned strings, and the call in which that happens is charged with megabytes.
    """
    peaks = []
    for run in runs:
        tracemalloc.start()
        try:
            run()
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    return min(peaks)


@contextmanager
def refused(key, code=None, saying="", kind=InputError):
    """Expect a refusal of this key, for the cause that has this code.

    `saying` is a pattern for a short fact in the message, such as a number or a suggested name.
    """
    with pytest.raises(kind) as refusal:
        yield refusal
    error = refusal.value
    assert (error.key, error.code) == (key, code), error
    assert re.search(saying, error.problem), error


@contextmanager
def warned(code, saying=""):
    """Expect warnings with a note of this code, of which one has the short fact `saying`.

    It yields a list that then holds them. Any other warning is passed on.
    """
    assert code in get_args(Code)
    category = StabilityWarning if code == "unstable-integrator" else AccuracyWarning
    expected = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield expected
    for record in caught:
        if record.category is category and record.message.code == code:
            expected.append(record.message)
        else:
            warnings.warn_explicit(record.message, record.category, record.filename, record.lineno)
    assert any(re.search(saying, str(warning)) for warning in expected), expected


def spectral_functional(equation, formula, J):
    return FormulaFunctional(equation, formula, equation.operator.spaces("spectral", Size(J)))


def computed(case):
    return Computer()(case)


_EVERY_TABLE = Tables()
"""Keeps the notes of all the tables that `results` has made, so that a bare cell has its codes."""


def results(study, section=None, computer=None):
    """The tables of the whole study, or of one section, with no files and no processes."""
    left_out = {kind.key for kind in KINDS if section not in (None, kind.key)}
    made = in_memory({key: value for key, value in study.items() if key not in left_out}, computer)
    _EVERY_TABLE.notes.update(made.tables.notes)
    return made


def codes(cell):
    """Return the codes of the notes in a cell of a table from `results`."""
    return [note.code for note in _EVERY_TABLE.notes_in(cell)]


def noted(cell, code, saying=""):
    """Tell whether a cell of a table from `results` has a note with this code.

    `saying` is a pattern for a short fact in it, such as a number or the key that it advises.
    """
    assert code in get_args(Code)
    notes = _EVERY_TABLE.notes_in(cell)
    return any(note.code == code and re.search(saying, str(note)) for note in notes)


def all_noted(table, code, saying=""):
    """Tell whether a table has rows, and each has a note with this code."""
    return len(table) > 0 and all(noted(cell, code, saying) for cell in table["notes"])


def summary(study):
    return Summary.of(results(study))


def ratios(study):
    return results(study, "sweep").tables["ratios"]


def verdicts(table):
    """Of the checks that apply."""
    return set(table.filter(CHECKS).stack().dropna()) - {"not applicable"}


def convergence(study):
    """The errors, and the orders by (integrator or schedule, error, against)."""
    found = results(study, "convergence").tables
    series = "integrator" if "integrator" in found["orders"] else "schedule"
    return found["convergence"], found["orders"].set_index(
        [series, "error", "against"]
    ).sort_index()


def merged_times(scheme, end_time=1.0):
    """Return the timeline of a scheme whose grids do not depend on the equation."""
    return Problem(Equation(covariance=1, end_time=end_time), scheme).timeline


class Workspace:
    """A user's folder with a study in it."""

    def __init__(self, path, study, programs=BIN):
        self.path, self.study = Path(path), study
        self.path.mkdir(parents=True, exist_ok=True)
        self.results = self.path / "results" / study["name"]
        self.environment = os.environ | {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"}
        self.change()

    def change(self, **keys):
        self.study = self.study | keys
        (self.path / "study.yaml").write_text(yaml.dump(self.study), encoding="utf-8")

    def start(self, *command, **options):
        with (self.path / "output.txt").open("w") as output:
            return subprocess.Popen(
                command,
                cwd=self.path,
                env=self.environment,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
                **options,
            )

    @property
    def output(self):
        return (self.path / "output.txt").read_text()

    def call(self, *command, expect=0):
        code = self.start(*command).wait(timeout=900)
        assert code == expect, self.output
        return self.output

    def run(self, *flags, expect=0):
        return self.call("spde-sweep", "run", "study.yaml", *flags, expect=expect)

    def snakemake(self, *flags):
        asked = ["spde-sweep", "snakefile"]
        snakefile = subprocess.check_output(asked, env=self.environment, text=True).strip()
        return "snakemake", "-s", snakefile, "--configfile", "study.yaml", *flags

    def plant(self, code):
        """In every Python process that starts here."""
        with (self.path / "sitecustomize.py").open("a") as file:
            file.write(textwrap.dedent(code))
        paths = [os.fspath(self.path), self.environment.get("PYTHONPATH")]
        self.environment["PYTHONPATH"] = os.pathsep.join(filter(None, paths))

    def table(self, name="ratios"):
        return read_csv(self.results / f"{name}.csv")

    @property
    def numbers(self):
        names = ("ratios", "expectation", "levels", "statistics")
        paths = [self.results / f"{name}.csv" for name in names]
        paths += sorted(self.results.glob("*s/statistics-*.zarr/u*/c.*"))  # the fields
        return b"".join(path.read_bytes() for path in paths if path.is_file())

    def saved_batches(self):
        """How often each (case, batch) has been computed and saved, over all runs."""
        text = "".join(path.read_text() for path in self.results.glob("logs/shard-*.log"))
        return Counter(
            (case, batch)
            for case, first, last in re.findall(r"saved (\S+) batches (\d+) to (\d+)\n", text)
            for batch in range(int(first), int(last) + 1)
        )


def paths_in_both_forms(equation, scheme, steps, monkeypatch):
    """Run elements in their eigenvectors and by sparse solves, on the same increments."""
    runs = []
    for unknowns, has_modes in ((limits.EIGENPAIRS, True), (0, False)):
        monkeypatch.setattr(limits, "EIGENPAIRS", unknowns)
        assert (Problem(equation, scheme).space.matrices is None) == has_modes
        increments = [np.random.default_rng(n).normal(0, 0.3, (3, n)) for n in steps]
        runs.append(simulate(equation, scheme, increments=increments, terms=False)["coefficients"])
    return runs
