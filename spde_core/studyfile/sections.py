"""The sections that every study has. docs/study-file.md is their reference."""

import os
import re
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator
from pydantic.json_schema import SkipJsonSchema

from spde_core.errors import InputError, suggestion
from spde_core.studyfile import values as kinds

PARAMETER_MARK = " (parameter)"
"""Sets a swept parameter apart from a key or a column of the same name."""
_MOST_PATHS_FOR_A_PRECISION = 1_000_000
LOWER_CASE = BeforeValidator(lambda word: str(word).strip().lower().replace(" ", "-"))


class Section(BaseModel):
    """A mapping of a study file, which refuses unknown keys and keys without a value."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            raise InputError(
                "", "this is a section. Give it indented `key: value` lines.", code="wrong-type"
            )
        for key, value in data.items():
            if key not in cls.model_fields and not cls._takes_parameter(str(key), value, data):
                hint = cls._hint_for(str(key), value)
                raise InputError(str(key), f"unknown key. {hint}", code="unknown-key")
            if value is None or value == "":
                raise InputError(
                    str(key), "it has no value. Give one, or remove the key.", code="empty"
                )
        return data

    @classmethod
    def _hint_for(cls, key: str, value: object) -> str:
        """Return what may have been meant by an unknown key with this value."""
        return suggestion(key, cls.model_fields)

    @classmethod
    def _takes_parameter(cls, key: str, value: object, data: Mapping[str, Any]) -> bool:
        """Tell whether an unknown key with this value is a swept parameter."""
        return False


class EquationSection(Section):
    fields: kinds.FormulaOrList | None = None
    """The names of the unknowns, in place of u. Their formulas are then given by field."""
    linear: kinds.FormulaByField | None = None
    """A, in place of diffusivity, power and damping: a formula such as i*laplacian(u)."""
    covariance: kinds.FormulaOrList | None = None
    """q_l: a formula in l, k or lam, or a list."""
    noise_modes: kinds.FormulaOrList | None = None
    """The noise's own modes: a formula in l and the coordinates, or a list of formulas."""
    kernel: kinds.Formula | None = None
    """A covariance kernel in x and x2, in place of `covariance`."""
    correlation: kinds.Formula | None = None
    """A stationary covariance in the distance r, or in rx, ry and rz, in place of `covariance`."""
    noise: kinds.FunctionByField = "1"
    """g(t, x, u), which on a box may use u_x, u_y and u_z."""
    initial: kinds.InitialByField = "0"
    """The initial value: a formula in x, or a list of coefficients."""
    initial_covariance: kinds.VariancesByField | None = None
    """Variances of the modes of a Gaussian field that is added to the initial value."""
    drift: kinds.FunctionByField = "0"
    """f(t, x, u), which may use dx, dy, dz, laplacian, inverse_laplacian and integral."""
    wiener: kinds.Word | None = None
    """independent (the default) for each noisy field, shared, or complex."""
    noise_form: kinds.Word | None = None
    """pointwise (the default) for g dW, or divergence for div(g dW)."""
    calculus: kinds.Word | None = None
    """How the noise is meant: ito (the default) or stratonovich."""
    noise_matrix: SkipJsonSchema[kinds.Function | None] = None
    """From Python alone: a callable that gives the matrix of B, in place of `noise`."""
    domain: kinds.Word | None = None
    """interval (the default), square or rectangle, cube or box, sphere, disc or l-shape."""
    mesh: kinds.Mesh | None = None
    """A file with triangles or tetrahedra in place of `domain`, from the study file's folder."""
    boundary: kinds.Boundary | None = None
    """dirichlet (the default), neumann, periodic, or as in {left: {value: 1}, top: {flux: 1}}."""
    length: kinds.FormulaOrList | None = None
    """Of every side, or a list with one per side, or a radius. The default is 1."""
    eigenvalues: kinds.FormulaOrList | None = None
    """A bare spectrum in place of a domain: a formula in l, or a list."""
    diffusivity: kinds.Formula = "1"
    """-A = diffusivity * (-Laplacian)^power + damping. With elements it may vary in space."""
    power: kinds.Formula = "1"
    damping: kinds.Formula = "0"
    end_time: kinds.Formula = "1"
    parameters: dict[str, kinds.Parameter] = {}
    """Named numbers for the formulas. One may follow each scheme's J, L and n, as log(J) does."""
    solution: kinds.FormulaByField | None = None
    """A known solution in t, the coordinates and motions like brownian(1). It gives `initial`."""
    manufactured: kinds.Truth | None = None
    """true adds to the drift the source that makes `solution` a solution."""

    def arguments(self, mode: str = "python") -> dict[str, Any]:
        """Return the keys as `Equation` takes them. A known solution overrides the default ξ."""
        given = self.model_dump(mode=mode, exclude_none=True)
        if self.solution is not None and "initial" not in self.model_fields_set:
            del given["initial"]
        return given


class JobqueueSection(Section):
    """Dask workers as batch jobs, through dask-jobqueue."""

    kind: Annotated[Literal["slurm", "pbs", "lsf", "sge"], LOWER_CASE] = "slurm"
    jobs: kinds.Count
    cores: kinds.Count
    """Workers per job, one on each core."""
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

    @property
    def is_local(self) -> bool:
        """Whether a shard starts its own workers."""
        return not (self.jobqueue or self.scheduler)

    @model_validator(mode="after")
    def _one_cluster(self) -> Self:
        if self.jobqueue and self.scheduler:
            raise InputError(
                "scheduler", "`jobqueue` starts its own. Give one or the other.", code="conflict"
            )
        if self.tls and not self.scheduler:
            raise InputError("tls", "it is for `scheduler` alone. Add that key, or remove this.")
        if self.jobqueue and self.jobqueue.host and self.jobqueue.interface:
            raise InputError(
                "jobqueue.host", "`interface` replaces it. Give one or the other.", code="conflict"
            )
        return self


def _folder_name(name: str) -> str:
    """Return a study's name, if it is safe as the name of a folder."""
    name = unicodedata.normalize("NFC", name)
    if not re.fullmatch(r"\w[\w .,+=()-]{0,99}", name) or name == "README.md":
        raise InputError(
            "",
            f"'{name}' cannot name a folder in results/. Use up to 100 letters, digits, spaces "
            "and . , _ - + = ( ), and start with a letter or a digit.",
            code="bad-name",
        )
    try:
        os.fsencode(name)
    except UnicodeEncodeError:
        message = "this locale cannot write its letters. Use ASCII, or set LC_ALL=C.UTF-8."
        raise InputError("", message) from None
    return name


class StudyBase(Section):
    """A study without the sections that say what to compute."""

    name: Annotated[kinds.Formula, AfterValidator(_folder_name)] = "study"
    """Results go to results/<name>/. The default is the file's name."""
    seed: kinds.Seed = 0
    paths: kinds.Paths = 1024
    """Monte Carlo paths per case, or 0 for exact values alone. With `precision`, the most."""
    precision: kinds.Share | None = None
    """Sample until each 95 % interval is within this share of its value, such as 0.01 or 1%."""
    equation: EquationSection
    execution: ExecutionSection = Field(default_factory=ExecutionSection)

    @model_validator(mode="before")
    @classmethod
    def _room_for_a_precision(cls, data: Any) -> Any:
        """Raise the default of `paths` where a precision makes it a mere limit."""
        if isinstance(data, Mapping) and "precision" in data:
            return {"paths": _MOST_PATHS_FOR_A_PRECISION, **data}
        return data

    @model_validator(mode="after")
    def _precision_has_paths(self) -> Self:
        if self.precision and self.paths == 0:
            raise InputError(
                "precision",
                "`paths: 0` leaves nothing to sample. Remove one of them.",
                code="conflict",
            )
        return self


@contextmanager
def keys_within(section: str) -> Iterator[None]:
    """Give each refusal the full key of the study file, such as `sweep.n` or `equation.noise`."""
    try:
        yield
    except InputError as error:
        key = "n" if error.key == "steps" else error.key
        is_top_level = key == section or key in StudyBase.model_fields
        if not is_top_level and not key.startswith(("equation.", f"{section}.")):
            owner = "equation" if key.split(".")[0] in EquationSection.model_fields else section
            key = f"{owner}.{key}"
        raise error.with_key(key) from None
