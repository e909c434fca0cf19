"""The keys of a study file. docs/study-file.md is their reference."""

import os
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from spde_core.analysis.functionals import SQUARED_NORM
from spde_core.errors import InputError, suggestion
from spde_core.model.spelling import words
from spde_core.model.trees import CONSTANTS, FUNCTIONS
from spde_core.scheme.grids import Grid
from spde_core.sweep.study import values as kinds
from spde_core.sweep.study.reading import read_study_file

_LOWER_CASE = BeforeValidator(lambda word: str(word).strip().lower().replace(" ", "-"))


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            raise InputError("", "this is a section. Give it indented `key: value` lines.")
        for key, value in data.items():
            if key not in cls.model_fields and not cls._takes_parameter(str(key), value, data):
                raise InputError(str(key), f"unknown key. {suggestion(str(key), cls.model_fields)}")
            if value is None or value == "":
                raise InputError(str(key), "it has no value. Give one, or remove the key.")
        return data

    @classmethod
    def _takes_parameter(cls, key: str, value: object, data: Mapping[str, Any]) -> bool:
        return False


class EquationSection(Section):
    covariance: kinds.FormulaOrList
    """q_l: a formula in l, k or lam, or a list."""
    noise: kinds.Formula = "1"
    """g(t, x, u)."""
    initial: kinds.FormulaOrList = "0"
    """The initial value: a formula in x, or a list of coefficients."""
    drift: kinds.Formula = "0"
    """f(t, x, u)."""
    domain: kinds.Word | None = None
    """interval (the default), square, cube or sphere."""
    boundary: kinds.Word | None = None
    """dirichlet (the default), neumann or periodic."""
    length: kinds.Formula | None = None
    """A side's length, or the sphere's radius. The default is 1."""
    eigenvalues: kinds.FormulaOrList | None = None
    """A bare spectrum in place of a domain: a formula in l, or a list."""
    diffusivity: kinds.Formula = "1"
    """-A = diffusivity * (-Laplacian)^power + damping."""
    power: kinds.Formula = "1"
    damping: kinds.Formula = "0"
    end_time: kinds.Formula = "1"
    parameters: dict[str, kinds.Number] = {}
    """Named numbers for the formulas."""


class Variations(Section):
    """What `sweep:` and `convergence:` share. Any other key is a parameter, with its values."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, kinds.Numbers] = Field(init=False)

    schedule: kinds.Schedules = ["uniform"]
    """uniform, optimal, dyadic, a formula in n, l and q, or a list of steps."""
    grid: kinds.Grids = [Grid()]
    """equidistant, {kind: graded, c_disc: c} or {kind: jittered, c_disc: c}."""
    quadrature: kinds.Count | None = None
    """Nodes a direction in space."""

    @classmethod
    def _takes_parameter(cls, key: str, value: object, data: Mapping[str, Any]) -> bool:
        """Not `j` where `J` is missing, nor a key whose values are words: those are slips."""
        for_missing = {key.upper(), key.lower()} & ({"J", "n"} - set(data))
        return not for_missing and words(str(value)) <= {*CONSTANTS, *FUNCTIONS}


class SweepSection(Variations):
    """The product of these values."""

    J: kinds.Formulas
    """Solution modes: numbers, or formulas in L and n."""
    L: kinds.Formulas | None = None
    """Noise levels: numbers, or formulas in J and n. The default is J."""
    n: kinds.Formulas | None = None
    """The steps of the finest level."""
    iota: kinds.Numbers = [0.0]
    """Exponents of the norms; all come from the same paths."""


class ReferenceSection(Section):
    """The finer scheme of a Monte Carlo study."""

    J: kinds.Count | None = None
    L: kinds.Count | None = None
    n: kinds.Count | None = None


class ConvergenceSection(Variations):
    """Lists of J, L and n advance together. Each may be a formula, or differ by schedule."""

    J: kinds.FormulasBySchedule
    L: kinds.FormulasBySchedule = ["J"]
    n: kinds.FormulasBySchedule
    method: Annotated[Literal["auto", "exact", "monte-carlo"], _LOWER_CASE] = "auto"
    reference: ReferenceSection | None = None
    functional: kinds.Formula = SQUARED_NORM
    """Of the weak error: a formula in norm and integral(...)."""
    target_error: kinds.Positive | None = None
    """The error at which the report compares the schedules' costs."""


class JobqueueSection(Section):
    """Dask workers as batch jobs, through dask-jobqueue."""

    kind: Annotated[Literal["slurm", "pbs", "lsf", "sge"], _LOWER_CASE] = "slurm"
    jobs: kinds.Count
    cores: kinds.Count
    """Workers a job, one on each core."""
    memory: str
    """A job's memory, such as 8GB."""
    walltime: str = "01:00:00"
    queue: str | None = None
    account: str | None = None
    host: str | None = None
    """The address at which the workers reach this machine."""
    interface: str | None = None
    """Or the network interface, such as ib0."""
    directives: list[str] = []
    """Further lines for the job's header."""


class TlsSection(Section):
    ca: str
    certificate: str
    key: str


class ExecutionSection(Section):
    """Where the study runs, which never changes its numbers."""

    job_cores: kinds.Count = 4
    """Cores of a shard job under a Snakemake cluster profile."""
    job_minutes: kinds.Positive = 30.0
    """The longest that a shard job should take."""
    jobqueue: JobqueueSection | None = None
    scheduler: str | None = None
    """The address of a running Dask scheduler."""
    tls: TlsSection | None = None
    """Files for a scheduler that uses TLS."""

    @model_validator(mode="after")
    def _one_cluster(self) -> Self:
        if self.jobqueue and self.scheduler:
            raise InputError("scheduler", "`jobqueue` starts its own. Give one or the other.")
        if self.tls and not self.scheduler:
            raise InputError("tls", "it is for `scheduler` alone. Add that key, or remove this.")
        if self.jobqueue and self.jobqueue.host and self.jobqueue.interface:
            raise InputError("jobqueue.host", "`interface` replaces it. Give one or the other.")
        return self


def _folder_name(name: str) -> str:
    name = unicodedata.normalize("NFC", name)
    if not re.fullmatch(r"\w[\w .,+=()-]{0,99}", name) or name == "README.md":
        raise InputError(
            "",
            f"'{name}' cannot name a folder in results/. Use up to 100 letters, digits, spaces "
            "and . , _ - + = ( ), and start with a letter or a digit.",
        )
    try:
        os.fsencode(name)
    except UnicodeEncodeError:
        problem = "this locale cannot write its letters. Use ASCII, or set LC_ALL=C.UTF-8."
        raise InputError("", problem) from None
    return name


class Study(Section):
    """A spde-sweep study."""

    name: Annotated[kinds.Formula, AfterValidator(_folder_name)] = "study"
    """Results go to results/<name>/. The default is the file's name."""
    seed: kinds.Seed = 0
    paths: kinds.Paths = 1024
    """Monte Carlo paths a case; 0 for exact values alone."""
    equation: EquationSection
    sweep: SweepSection | None = None
    convergence: ConvergenceSection | None = None
    execution: ExecutionSection = Field(default_factory=ExecutionSection)

    @model_validator(mode="after")
    def _has_work(self) -> Self:
        if self.sweep is None and self.convergence is None:
            raise InputError("sweep", "there is nothing to run. Add `sweep:` or `convergence:`.")
        return self

    def as_data(self) -> dict[str, Any]:
        """What `validate_study` turns back into this study."""
        given = self.model_dump(mode="json", exclude_unset=True)
        return {"name": self.name, "seed": self.seed, "paths": self.paths} | given

    def as_recorded(self) -> dict[str, Any]:
        """What results keep of it: where a study runs is no part of its identity."""
        return {key: value for key, value in self.as_data().items() if key != "execution"}


def load_study(path: Path, overrides: Mapping[str, Any] | None = None) -> Study:
    data = {"name": path.stem} | read_study_file(path)
    data.pop("$schema", None)
    return validate_study(_merged(data, overrides or {}))


def validate_study(data: Mapping[str, Any]) -> Study:
    try:
        return Study.model_validate(data)
    except ValidationError as error:
        first = error.errors()[0]
    place = [part for part in first["loc"] if isinstance(part, str)]
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        own = [part for part in cause.key.split(".") if part and [part] != place[-1:]]
        raise InputError(".".join(place + own), cause.problem)
    if first["type"] == "missing":
        raise InputError(".".join(place), "the key is missing. Add it, and check the indentation.")
    raise InputError(".".join(place), f"{first['input']!r} is not allowed. {first['msg']}.")


def _merged(data: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(data)
    for key, value in overrides.items():
        nested = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = _merged(merged[key], value) if nested else value
    return merged
