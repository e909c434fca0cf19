"""The registered kinds, and a whole study file. docs/study-file.md is its reference."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError, create_model, model_validator

from spde_core.errors import InputError
from spde_core.formulas.spelling import words
from spde_core.spaces.meshes.shapes import shape_name
from spde_core.studies.convergence.part import CONVERGENCE
from spde_core.studies.expectation.part import EXPECTATION
from spde_core.studies.kind import Kind
from spde_core.studies.points import keys_within, texts_in
from spde_core.studies.statistics.part import STATISTICS
from spde_core.studies.sweep.part import SWEEP
from spde_core.studyfile.reading import read_study_file
from spde_core.studyfile.sections import PARAMETER_MARK, Section, StudyBase
from spde_core.studyfile.values import PYTHON_MARK

KINDS: tuple[Kind, ...] = (SWEEP, CONVERGENCE, EXPECTATION, STATISTICS)
_FIRST_KEYS = {"J", "L", "n", "schedule", "grid", "quadrature", "iota"}
_FIRST_KEYS |= {"method", "reference", "functional", "target_error"}


class Study(StudyBase):
    """With a section for each kind: see `MODEL`."""

    @model_validator(mode="before")
    @classmethod
    def _parameters_stay_parameters(cls, data: Any) -> Any:
        """A key that came after the first release is a parameter where a formula uses its name."""
        if not isinstance(data, Mapping):
            return data
        marked = dict(data)
        for kind in KINDS:
            if isinstance(section := data.get(kind.key), Mapping):
                equation = data.get("equation")
                formulas = [
                    {**equation, "parameters": None} if isinstance(equation, Mapping) else {}
                ]
                formulas.append(
                    {key: section[key] for key in _FIRST_KEYS - {"reference"} if key in section}
                )
                used = {word for text in texts_in(formulas) for word in words(text)}
                fields = kind.section.model_fields
                optional = {key for key, field in fields.items() if not field.is_required()}
                later = (optional - _FIRST_KEYS - {"cost", "error"}) & used
                if "mesh" in formulas[0] or shape_name(formulas[0].get("domain")):
                    later -= {"refinements"}  # no earlier study had such a domain
                marked[kind.key] = {
                    key + PARAMETER_MARK * (key in later) if isinstance(key, str) else key: value
                    for key, value in section.items()
                }
        return marked

    @model_validator(mode="after")
    def _has_work(self) -> Self:
        if not any(self.sections()):
            keys = ", or ".join(f"`{kind.key}:`" for kind in KINDS)
            raise InputError(KINDS[0].key, f"there is nothing to run. Add {keys}.")
        return self

    def with_mesh_from(self, folder: Path, name: str | None = None) -> Self:
        if self.equation.mesh is None:
            return self
        with keys_within("equation"):
            mesh = self.equation.mesh.loaded(folder, name)
        return self.model_copy(update={"equation": self.equation.model_copy(update={"mesh": mesh})})

    def sections(self) -> Iterator[tuple[Kind, Section]]:
        return ((kind, getattr(self, kind.key)) for kind in KINDS if getattr(self, kind.key))

    @property
    def has_code(self) -> bool:
        """Whether it has Python objects, or is the record of a study that had some."""
        return PYTHON_MARK in json.dumps(self.as_recorded())

    def as_data(self, with_content: bool = True) -> dict[str, Any]:
        """What `validate_study` turns back into this study."""
        given = self.model_dump(mode="json", exclude_unset=True)
        for kind, _ in self.sections():
            given[kind.key] = {
                k.removesuffix(PARAMETER_MARK): v for k, v in given[kind.key].items()
            }

        if self.equation.mesh:
            given["equation"]["mesh"] = self.equation.mesh.as_data(with_content)
        # A kind that chooses its own paths would take the default for a limit.
        takes_paths = any(kind.takes_paths for kind, _ in self.sections())
        paths = {"paths": self.paths} if takes_paths else {}
        return {"name": self.name, "seed": self.seed} | paths | given

    def as_recorded(self) -> dict[str, Any]:
        """What results keep of it: where a study runs is no part of its identity."""
        given = self.as_data(with_content=False)
        return {key: value for key, value in given.items() if key != "execution"}


_SECTIONS: dict[str, Any] = {kind.key: (kind.section | None, None) for kind in KINDS}
MODEL: type[Study] = create_model(
    "Study", __base__=Study, __doc__="A spde-sweep study.", **_SECTIONS
)


def load_study(path: Path, overrides: Mapping[str, Any] | None = None) -> Study:
    data = {"name": path.stem} | read_study_file(path)
    data.pop("$schema", None)
    return validate_study(_merged(data, overrides or {}), path.parent)


def validate_study(data: Mapping[str, Any], folder: Path | None = Path()) -> Study:
    """A mesh is read from that folder. With None it is left unread."""
    try:
        study = MODEL.model_validate(data)
    except ValidationError as error:
        first = error.errors()[0]
    else:
        return study if folder is None else study.with_mesh_from(folder)
    place = [part.removesuffix(PARAMETER_MARK) for part in first["loc"] if isinstance(part, str)]
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        own = [part for part in cause.key.split(".") if part and [part] != place[-1:]]
        raise cause.with_key(".".join(place + own))
    if first["type"] == "missing":
        raise InputError(".".join(place), "the key is missing. Add it, and check the indentation.")
    raise InputError(".".join(place), f"{first['input']!r} is not allowed. {first['msg']}.")


def _merged(data: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(data)
    for key, value in overrides.items():
        nested = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = _merged(merged[key], value) if nested else value
    return merged
