"""The kinds of value in a study file, each read from text or from a number."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, WithJsonSchema

from spde_core import limits
from spde_core.errors import InputError
from spde_core.model.domains.lattice import SPATIAL
from spde_core.model.expression import number, truth
from spde_core.model.spelling import plain_text
from spde_core.scheme import integrators
from spde_core.scheme.discretisation import spatial_method
from spde_core.scheme.grids import KEYS as GRID_KEYS
from spde_core.scheme.grids import KINDS, Grid, make_grid
from spde_core.scheme.integrators.base import Integrator

PYTHON_MARK = "<Python: "
"""Starts what a record has in the place of code."""
_SCALAR = {"type": ["number", "string"]}
_GRID = {
    "type": ["string", "object"],
    "properties": {
        "kind": {"enum": list(KINDS)},
        "c_disc": _SCALAR,
        "seed": _SCALAR,
        "nodes": _SCALAR,
    },
    "additionalProperties": False,
}
_INTEGRATOR = {
    "type": ["string", "object"],
    "properties": {key: {"type": ["string", "number", "boolean"]} for key in integrators.KEYS},
    "additionalProperties": False,
}


def _text(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        kind = "a list" if isinstance(value, list) else repr(value)
        hint = " To sweep it, name a parameter." if isinstance(value, list) else ""
        raise InputError("", f"{kind} is not allowed here. Give one number or formula.{hint}")
    return str(value).strip()


def _or_code(read: Callable[[object], Any]) -> PlainValidator:
    """For a study that is given from Python. A file can hold only text."""
    return PlainValidator(lambda value: value if callable(value) else read(value))


def _as_recorded(value: Any) -> Any:
    if isinstance(value, Integrator):
        return f"{PYTHON_MARK}{value.label}>"
    return f"{PYTHON_MARK}{getattr(value, '__name__', 'callable')}>" if callable(value) else value


def _whole(least: int, limit: int) -> Callable[[object], int]:
    def read(value: object) -> int:
        text = plain_text(_text(value))
        # A long seed would lose digits on its way through a float.
        exact = re.fullmatch(r"[1-9](_?\d){0,60}", text)
        return limits.count("", int(text) if exact else number("", text), limit, least)

    return read


def _share(value: object) -> float:
    text = plain_text(_text(value)).strip()
    share = number("", text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    if not 0 < share < 1:
        raise InputError("", f"'{text}' is no share between 0 and 1. Write 0.01 or 1%, say.")
    return share


def _one_or_list(value: object) -> str | list[str]:
    return [_text(item) for item in value] if isinstance(value, list | tuple) else _text(value)


def _as_list(value: object) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple) else [value]
    if not values:
        raise InputError("", "the list is empty. Give at least one value.")
    return values


def _as_schedules(value: object) -> list[Any]:
    """A flat list of numbers is one schedule, with a number per level."""
    values = _as_list(value)
    numeric = all(re.fullmatch(r"[-+\d._e]+", str(item).strip()) for item in values)
    return [values] if numeric and isinstance(value, list | tuple) else values


def _either(schema: dict[str, Any]) -> dict[str, Any]:
    return {"anyOf": [schema, {"type": "array", "items": schema}]}


def _grids(value: object) -> list[Grid] | dict[str, list[Grid]]:
    """Some grids, or some for each schedule."""
    if isinstance(value, Mapping) and value and not value.keys() & set(GRID_KEYS):
        return {str(name): [*map(make_grid, _as_list(item))] for name, item in value.items()}
    return [*map(make_grid, _as_list(value))]


def _grids_as_given(grids: list[Grid] | dict[str, list[Grid]]) -> object:
    if isinstance(grids, dict):
        return {name: _grids_as_given(own) for name, own in grids.items()}
    return [grid.as_given() for grid in grids]


def _integrator(value: object) -> object:
    """As it is given, since its formulas may use the parameters of each equation."""
    if isinstance(value, Mapping):
        return {str(key): str(item).strip() for key, item in value.items()}
    return value if isinstance(value, Integrator | type) else _text(value)


def one_or_more(words: Sequence[str]) -> tuple[BeforeValidator, WithJsonSchema]:
    """What makes a list of these words take a single one too."""
    return BeforeValidator(_as_list), WithJsonSchema(_either({"enum": list(words)}))


Formula = Annotated[str, PlainValidator(_text), WithJsonSchema(_SCALAR)]
_RECORDED = PlainSerializer(_as_recorded, when_used="json")
Function = Annotated[Any, _or_code(_text), _RECORDED, WithJsonSchema(_SCALAR)]
FunctionOrList = Annotated[Any, _or_code(_one_or_list), _RECORDED, WithJsonSchema(_either(_SCALAR))]
Word = Annotated[
    str, PlainValidator(lambda v: plain_text(_text(v)).lower()), WithJsonSchema({"type": "string"})
]
Number = Annotated[float, PlainValidator(lambda v: number("", _text(v))), WithJsonSchema(_SCALAR)]
Positive = Annotated[
    float, Field(gt=0), BeforeValidator(lambda v: number("", _text(v))), WithJsonSchema(_SCALAR)
]
Share = Annotated[float, PlainValidator(_share), WithJsonSchema(_SCALAR)]
Count = Annotated[int, PlainValidator(_whole(1, 10**9)), WithJsonSchema(_SCALAR)]
Paths = Annotated[int, PlainValidator(_whole(0, limits.PATHS)), WithJsonSchema(_SCALAR)]
LevelPaths = Annotated[int, PlainValidator(_whole(1, limits.LEVEL_PATHS)), WithJsonSchema(_SCALAR)]
Seed = Annotated[int, PlainValidator(_whole(0, 2**128)), WithJsonSchema(_SCALAR)]
FormulaOrList = Annotated[
    str | list[str], PlainValidator(_one_or_list), WithJsonSchema(_either(_SCALAR))
]
Truth = Annotated[bool, PlainValidator(lambda v: truth("", v)), WithJsonSchema({"type": "boolean"})]
OneIntegrator = Annotated[Any, PlainValidator(_integrator), _RECORDED, WithJsonSchema(_INTEGRATOR)]
Integrators = Annotated[
    list[OneIntegrator], BeforeValidator(_as_list), WithJsonSchema(_either(_INTEGRATOR))
]

SpatialMethods = Annotated[
    list[str],
    PlainValidator(lambda value: [*map(spatial_method, _as_list(value))]),
    WithJsonSchema(_either({"enum": list(SPATIAL)})),
]
Formulas = Annotated[list[Formula], BeforeValidator(_as_list), WithJsonSchema(_either(_SCALAR))]
Functions = Annotated[list[Function], BeforeValidator(_as_list), WithJsonSchema(_either(_SCALAR))]
Counts = Annotated[list[Count], BeforeValidator(_as_list), WithJsonSchema(_either(_SCALAR))]
Numbers = Annotated[list[Number], BeforeValidator(_as_list), WithJsonSchema(_either(_SCALAR))]
Positives = Annotated[list[Positive], BeforeValidator(_as_list), WithJsonSchema(_either(_SCALAR))]
Grids = Annotated[
    list[Grid] | dict[str, list[Grid]],
    PlainValidator(_grids),
    PlainSerializer(_grids_as_given),
    WithJsonSchema(
        {"anyOf": [_either(_GRID), {"type": "object", "additionalProperties": _either(_GRID)}]}
    ),
]
Schedules = Annotated[
    list[FormulaOrList], BeforeValidator(_as_schedules), WithJsonSchema(_either(_either(_SCALAR)))
]


def _by_schedule(value: object) -> list[str] | dict[str, list[str]]:
    if isinstance(value, dict):
        return {str(name): [*map(_text, _as_list(item))] for name, item in value.items()}
    return [*map(_text, _as_list(value))]


FormulasBySchedule = Annotated[
    list[str] | dict[str, list[str]],
    PlainValidator(_by_schedule),
    WithJsonSchema(
        {"anyOf": [_either(_SCALAR), {"type": "object", "additionalProperties": _either(_SCALAR)}]}
    ),
]
