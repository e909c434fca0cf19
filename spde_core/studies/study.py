"""The registered kinds, and a whole study file. docs/study-file.md is its reference."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import PrivateAttr, ValidationError, create_model, model_validator

from spde_core.equation.parameters import words_in
from spde_core.errors import InputError
from spde_core.spaces.meshes.shapes import shape_name
from spde_core.studies.convergence.part import CONVERGENCE
from spde_core.studies.expectation.part import EXPECTATION
from spde_core.studies.kind import Kind
from spde_core.studies.statistics.part import STATISTICS
from spde_core.studies.sweep.part import SWEEP
from spde_core.studyfile.python_file import is_python
from spde_core.studyfile.python_study import read_dictionary, read_python_file
from spde_core.studyfile.reading import read_study_file
from spde_core.studyfile.sections import PARAMETER_MARK, Section, StudyBase, keys_within
from spde_core.studyfile.users_code import UsersCode
from spde_core.studyfile.values import PYTHON_MARK

KINDS: tuple[Kind, ...] = (SWEEP, CONVERGENCE, EXPECTATION, STATISTICS)
_FIRST_KEYS = {"J", "L", "n", "schedule", "grid", "quadrature", "iota"}
_FIRST_KEYS |= {"method", "reference", "functional", "target_error"}
"""The keys that the sections had in the first release, which no parameter was named after."""


class Study(StudyBase):
    """A whole study. Its subclass `MODEL` has an optional section for each kind."""

    _code: UsersCode = PrivateAttr(default_factory=UsersCode)

    @model_validator(mode="before")
    @classmethod
    def _parameters_stay_parameters(cls, data: Any) -> Any:
        """Mark the keys that are parameters, although a later release has given them a meaning."""
        if not isinstance(data, Mapping):
            return data
        marked = dict(data)
        for kind in KINDS:
            if isinstance(section := data.get(kind.key), Mapping):
                parameters = _keys_used_as_parameters(kind, section, data.get("equation"))
                marked[kind.key] = {
                    key + PARAMETER_MARK if key in parameters else key: value
                    for key, value in section.items()
                }
        return marked

    @model_validator(mode="after")
    def _has_work(self) -> Self:
        if not any(self.sections()):
            keys = ", or ".join(f"`{kind.key}:`" for kind in KINDS)
            raise InputError(KINDS[0].key, f"there is nothing to run. Add {keys}.", code="missing")
        return self

    def with_mesh_from(self, folder: Path, name: str | None = None) -> Self:
        """Return the study with its mesh read from this folder, under `name` if that is given."""
        if self.equation.mesh is None:
            return self
        with keys_within("equation"):
            mesh = self.equation.mesh.loaded(folder, name)
        return self.model_copy(update={"equation": self.equation.model_copy(update={"mesh": mesh})})

    def sections(self) -> Iterator[tuple[Kind, Section]]:
        """Yield the sections that the study has, each with its kind."""
        return ((kind, getattr(self, kind.key)) for kind in KINDS if getattr(self, kind.key))

    @property
    def code(self) -> UsersCode:
        """The study's callables and integrators, with their sources."""
        return self._code

    @property
    def has_code(self) -> bool:
        """Whether the study has Python objects, or is the record of one that had some."""
        return PYTHON_MARK in json.dumps(self.as_recorded())

    def as_data(self, with_content: bool = True) -> dict[str, Any]:
        """Return plain data that `validate_study` turns back into this study."""
        given = self.model_dump(mode="json", exclude_unset=True)
        for kind, _ in self.sections():
            given[kind.key] = {
                key.removesuffix(PARAMETER_MARK): value for key, value in given[kind.key].items()
            }

        if self.equation.mesh:
            given["equation"]["mesh"] = self.equation.mesh.as_data(with_content)
        # A kind that chooses its own paths would take the default for a limit.
        takes_paths = any(kind.takes_paths for kind, _ in self.sections())
        paths = {"paths": self.paths} if takes_paths else {}
        return {"name": self.name, "seed": self.seed} | paths | given

    def as_recorded(self) -> dict[str, Any]:
        """Return what the results keep of the study, which leaves out where it runs."""
        given = self.as_data(with_content=False)
        return {key: value for key, value in given.items() if key != "execution"}


def _keys_used_as_parameters(kind: Kind, section: Mapping[str, Any], equation: object) -> set[str]:
    """Return the kind's keys since the first release whose names the study's formulas use."""
    of_equation = equation if isinstance(equation, Mapping) else {}
    of_section = {key: section[key] for key in _FIRST_KEYS - {"reference"} if key in section}
    fields = kind.section.model_fields
    later = {key for key, field in fields.items() if not field.is_required()}
    later -= {*_FIRST_KEYS, "cost", "error"}
    if "mesh" in of_equation or shape_name(of_equation.get("domain")):
        later -= {"refinements"}  # no earlier study had such a domain
    return later & words_in([of_equation, of_section])


_SECTIONS: dict[str, Any] = {kind.key: (kind.section | None, None) for kind in KINDS}
MODEL: type[Study] = create_model(
    "Study", __base__=Study, __doc__="A spde-sweep study.", **_SECTIONS
)


def load_study(path: Path, overrides: Mapping[str, Any] | None = None) -> Study:
    """Read and validate a study file, with any `overrides` of its keys."""
    given, code = read_python_file(path) if is_python(path) else (read_study_file(path), None)
    data = {"name": path.stem} | given
    data.pop("$schema", None)
    return validate_study(_merged(data, overrides or {}), path.parent, code)


def study_from_python(given: Mapping[str, Any], is_sent: bool = True) -> Study:
    """Validate a dictionary that may have code, NumPy's types or an `Equation`.

    `is_sent` says whether other processes will run the code, even without an `execution`.
    """
    data, code = read_dictionary(given, is_sent or "execution" in given)
    return validate_study(data, code=code)


def validate_study(
    data: Mapping[str, Any], folder: Path | None = Path(), code: UsersCode | None = None
) -> Study:
    """Validate a study's keys, and read its mesh from `folder` unless that is None."""
    try:
        study = MODEL.model_validate(data)
    except ValidationError as error:
        raise _as_refusal(error) from None
    study._code = code or UsersCode()
    return study if folder is None else study.with_mesh_from(folder)


def _as_refusal(error: ValidationError) -> InputError:
    """Turn pydantic's first complaint into a refusal under the study file's full key."""
    first = error.errors()[0]
    place = [part.removesuffix(PARAMETER_MARK) for part in first["loc"] if isinstance(part, str)]
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        inner = [part for part in cause.key.split(".") if part and [part] != place[-1:]]
        return cause.with_key(".".join(place + inner))
    key = ".".join(place)
    if first["type"] == "missing":
        message = "the key is missing. Add it, and check the indentation."
        return InputError(key, message, code="missing")
    message = f"{first['input']!r} is not allowed. {first['msg']}."
    return InputError(key, message, code="not-allowed")


def _merged(data: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return the data with the overrides, which replace single keys within a section."""
    merged = dict(data)
    for key, value in overrides.items():
        nested = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = _merged(merged[key], value) if nested else value
    return merged
