"""The kinds of value in a study file, each read from text or from a number.

A refusal here has an empty key, which `validate_study` replaces by the value's place in the file.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, WithJsonSchema

from spde_core import limits
from spde_core.errors import InputError
from spde_core.formulas.expression import number, truth
from spde_core.formulas.spelling import plain_text, words
from spde_core.formulas.trees import CONSTANTS, FUNCTIONS, SPECIAL_FUNCTIONS
from spde_core.observers.functionals import functional_sources
from spde_core.scheme import integrators
from spde_core.scheme.grids import KEYS as GRID_KEYS
from spde_core.scheme.grids import KINDS, Grid, make_grid
from spde_core.scheme.integrators.base import Integrator
from spde_core.spaces import registry
from spde_core.spaces.meshes.files import MeshFile
from spde_core.spaces.registry import SPACES, space_name
from spde_core.spaces.sizes import checked_size, side_formulas
from spde_core.usercode.marks import hash_of

PYTHON_MARK = "<Python: "
"""The start of the text that a study's record has in the place of a user's code."""
_SomeGrids = list[Grid] | dict[str, list[Grid]]
_SCALAR = {"type": ["number", "string"]}
_GRID = {
    "type": ["string", "object"],
    "properties": dict.fromkeys(GRID_KEYS, _SCALAR) | {"kind": {"enum": list(KINDS)}},
    "additionalProperties": False,
}
_INTEGRATOR = {
    "type": ["string", "object"],
    "properties": {key: {"type": ["string", "number", "boolean"]} for key in integrators.KEYS},
    "additionalProperties": False,
}


_SPACE = {
    "anyOf": [
        {"enum": [*SPACES]},
        {"type": "object", "propertyNames": {"enum": [*registry.KEYS]}},
    ]
}


def _text(value: object) -> str:
    """Return one number or formula as text."""
    if isinstance(value, list):
        cause = "a list is not allowed here. Give one number or formula."
        raise InputError("", f"{cause} To sweep it, name a parameter.", code="wrong-type")
    if isinstance(value, bool) or not isinstance(value, str | int | float | complex):
        message = f"{value!r} is not allowed here. Give one number or formula."
        raise InputError("", message, code="wrong-type")
    return str(value).strip()


def _number(value: object) -> float:
    return number("", _text(value))


def _parameter(value: object) -> float | str:
    """Read a number, or keep a formula that uses other parameters or the sizes of a scheme."""
    text = _text(value)
    return (
        number("", text)
        if words(text) <= CONSTANTS.keys() | FUNCTIONS.keys() - SPECIAL_FUNCTIONS
        else text
    )


def _word(value: object) -> str:
    return plain_text(_text(value)).lower()


def _read_entries(
    mapping: Mapping[Any, Any], read: Callable[[object], Any], if_empty: str
) -> dict[str, Any]:
    """Read each value of a mapping. `if_empty` is the remedy for a name that has none."""
    for name, value in mapping.items():
        if value is None or value == "":
            raise InputError(str(name), f"it has no value. {if_empty}", code="empty")
    return {str(name).strip(): read(value) for name, value in mapping.items()}


def _or_code(read: Callable[[object], Any]) -> PlainValidator:
    """Read a value, or pass on a callable, which a study from Python may have."""
    return PlainValidator(lambda value: value if callable(value) else read(value))


def _by_field(read: Callable[[object], Any], takes_code: bool = True) -> PlainValidator:
    """Read one value, or a mapping with one for each field."""

    def read_one(value: object) -> Any:
        return value if takes_code and callable(value) else read(value)

    def read_any(value: object) -> Any:
        if isinstance(value, Mapping):
            return _read_entries(value, read_one, "Give one, or leave the field out.")
        return read_one(value)

    return PlainValidator(read_any)


def _or_by_field(schema: dict[str, Any]) -> WithJsonSchema:
    return WithJsonSchema({"anyOf": [schema, {"type": "object", "additionalProperties": schema}]})


def name_of_code(code: object) -> str:
    """Return the label of an integrator, or the name of a callable."""
    if isinstance(code, Integrator):
        return code.label
    return str(getattr(code, "__name__", type(code).__name__))


def code_in_words(code: object) -> str:
    """Return the text that stands for a user's code in a study's plan and in its record."""
    return f"{PYTHON_MARK}{name_of_code(code)} {hash_of(code)}>"


def _as_recorded(value: Any) -> Any:
    """Return a value with words in the place of any code."""
    if isinstance(value, dict):
        return {name: _as_recorded(item) for name, item in value.items()}
    return code_in_words(value) if callable(value) or isinstance(value, Integrator) else value


def _nested_text(value: object) -> object:
    if isinstance(value, Mapping):
        return _read_entries(value, _nested_text, "Give one, or leave it out.")
    if isinstance(value, list | tuple):
        return list(map(_nested_text, value))
    return _text(value)


def _boundary(value: object) -> object:
    return _nested_text(value) if isinstance(value, Mapping | list | tuple) else _word(value)


def _whole(least: int, limit: int) -> PlainValidator:
    """Read a whole number from `least` to `limit`."""

    def read(value: object) -> int:
        text = plain_text(_text(value))
        # A long seed would lose digits on its way through a float.
        is_integer = re.fullmatch(r"[1-9](_?\d){0,60}", text)
        return limits.count("", int(text) if is_integer else number("", text), limit, least)

    return PlainValidator(read)


def _size_text(value: object) -> str:
    """Return a size as text. From Python, a size per side may be a tuple."""
    if isinstance(value, list):
        message = "a list is not allowed here. Write a size per side as 128x256."
        raise InputError("", message, code="wrong-type")
    if isinstance(value, tuple) and value:
        sides = " x ".join(map(_text, value))
        return f"{sides} x" if len(value) == 1 else sides
    return _text(value)


def _modes(value: object) -> int | str:
    """Read a size with no formula: a count, or the text of a size per side."""
    text = _size_text(value)
    size = checked_size("", text if side_formulas(text) else number("", text))
    return str(size) if size.sides else size.count


def _share(value: object) -> float:
    """Read a number between 0 and 1, which may be given in per cent."""
    text = plain_text(_text(value)).strip()
    share = number("", text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    if not 0 < share < 1:
        raise InputError(
            "", f"'{text}' is no share between 0 and 1. Write 0.01 or 1%, say.", code="out-of-range"
        )
    return share


def _moment(value: object) -> float:
    if not 2 <= (p := _number(value)) <= limits.MOMENT:
        raise InputError(
            "",
            f"{p:g} is out of range. Give a number from 2 to {limits.MOMENT}.",
            code="out-of-range",
        )
    return p


def _observables(value: object) -> dict[str, Any]:
    """Read observables by their names. One in a list is named by its formula or its function."""
    if not isinstance(value, Mapping):
        listed = [source if callable(source) else _text(source) for source in _as_list(value)]
        value = {
            str(source): getattr(source, "function", source)
            for source in functional_sources(listed)
        }
    by_name = {str(name).strip(): source for name, source in value.items()}
    for name, source in by_name.items():
        if source is None or source == "":
            advice = "Give a formula, and put quotes around one that has a comma."
            raise InputError("", f"'{name}' has no value. {advice}", code="empty")
        # A spreadsheet would run a cell that starts with = or @.
        if not re.fullmatch(r"[^=@\x00-\x1f][^\x00-\x1f]*", name):
            message = f"{name!r} cannot name a row of a table. Start it with a letter."
            raise InputError("", message, code="bad-name")
    limits.count("", len(by_name), limits.OBSERVABLES, origin="their number")
    return {name: source if callable(source) else _text(source) for name, source in by_name.items()}


def _one_or_list(value: object) -> str | list[str]:
    return [_text(item) for item in value] if isinstance(value, list | tuple) else _text(value)


def _as_list(value: object) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple) else [value]
    if not values:
        raise InputError("", "the list is empty. Give at least one value.", code="empty")
    return values


def _as_schedules(value: object) -> list[Any]:
    """Return a list of schedules. A flat list of numbers is one, with the steps of each level."""
    values = _as_list(value)
    are_numbers = all(re.fullmatch(r"[-+\d._e]+", str(item).strip()) for item in values)
    return [values] if are_numbers and isinstance(value, list | tuple) else values


def _one_or_array(schema: dict[str, Any]) -> dict[str, Any]:
    """Return the schema of one such value, or a list of them."""
    return {"anyOf": [schema, {"type": "array", "items": schema}]}


def _grids(value: object) -> _SomeGrids:
    """Read some grids, or some for each schedule."""
    if isinstance(value, Mapping) and value and not value.keys() & set(GRID_KEYS):
        return {str(name): [*map(make_grid, _as_list(item))] for name, item in value.items()}
    return [*map(make_grid, _as_list(value))]


def _grids_as_given(grids: _SomeGrids) -> object:
    if isinstance(grids, dict):
        return {name: _grids_as_given(listed) for name, listed in grids.items()}
    return [grid.as_given() for grid in grids]


def _integrator(value: object) -> object:
    """Keep an integrator as it is given, since its formulas may use swept parameters."""
    if isinstance(value, Mapping):
        return {str(key): str(item).strip() for key, item in value.items()}
    return value if isinstance(value, Integrator | type) else _text(value)


def one_or_more(allowed: Sequence[str]) -> tuple[BeforeValidator, WithJsonSchema]:
    """Return the annotations that let a list of these words take a single one too."""
    return _LISTED, WithJsonSchema(_one_or_array({"enum": list(allowed)}))


def _by_name(schema: dict[str, Any]) -> WithJsonSchema:
    """Return the schema of some values, or of some for each name."""
    mapping = {"type": "object", "additionalProperties": _one_or_array(schema)}
    return WithJsonSchema({"anyOf": [_one_or_array(schema), mapping]})


def _by_schedule(value: object) -> list[str] | dict[str, list[str]]:
    if isinstance(value, dict):
        return {str(name): [*map(_size_text, _as_list(item))] for name, item in value.items()}
    return [*map(_size_text, _as_list(value))]


_ONE, _SOME = WithJsonSchema(_SCALAR), WithJsonSchema(_one_or_array(_SCALAR))
_LISTED, _RECORDED = BeforeValidator(_as_list), PlainSerializer(_as_recorded, when_used="json")
_NUMBER = BeforeValidator(_number)

Formula = Annotated[str, PlainValidator(_text), _ONE]
FormulaOrList = Annotated[str | list[str], PlainValidator(_one_or_list), _SOME]
Function = Annotated[Any, _or_code(_text), _RECORDED, _ONE]
FunctionByField = Annotated[Any, _by_field(_text), _RECORDED, _or_by_field(_SCALAR)]
FormulaByField = Annotated[Any, _by_field(_text, takes_code=False), _or_by_field(_SCALAR)]
InitialByField = Annotated[
    Any, _by_field(_one_or_list), _RECORDED, _or_by_field(_one_or_array(_SCALAR))
]
VariancesByField = Annotated[
    Any, _by_field(_one_or_list, takes_code=False), _or_by_field(_one_or_array(_SCALAR))
]
NumberByField = Annotated[Any, _by_field(_number, takes_code=False), _or_by_field(_SCALAR)]
Word = Annotated[str, BeforeValidator(_word)]
Boundary = Annotated[
    Any, PlainValidator(_boundary), WithJsonSchema({"type": ["string", "array", "object"]})
]
Mesh = Annotated[
    Any,
    PlainValidator(lambda given: MeshFile.of(given)),
    PlainSerializer(lambda file: file.as_data(), when_used="json"),
    WithJsonSchema({"type": ["string", "object"]}),
]
Truth = Annotated[bool, BeforeValidator(lambda value: truth("", value))]
Number = Annotated[float, _NUMBER, _ONE]
Parameter = Annotated[float | str, PlainValidator(_parameter), _ONE]
Positive = Annotated[float, Field(gt=0), _NUMBER, _ONE]
Share = Annotated[float, PlainValidator(_share), _ONE]
Count = Annotated[int, _whole(1, 10**9), _ONE]
Degree = Annotated[int, _whole(1, limits.DEGREE), _ONE]
Refinements = Annotated[int, _whole(0, limits.REFINEMENTS), _ONE]
LevelCount = Annotated[int, _whole(1, limits.CASES), _ONE]
Modes = Annotated[int | str, PlainValidator(_modes), _ONE]
Steps = Annotated[int, _whole(1, limits.MERGED_STEPS), _ONE]
Nodes = Annotated[int, _whole(1, limits.QUADRATURE_NODES), _ONE]
Paths = Annotated[int, _whole(0, limits.PATHS), _ONE]
LevelPaths = Annotated[int, _whole(1, limits.LEVEL_PATHS), _ONE]
Seed = Annotated[int, _whole(0, 2**128), _ONE]
OneIntegrator = Annotated[Any, PlainValidator(_integrator), _RECORDED, WithJsonSchema(_INTEGRATOR)]

Formulas = Annotated[list[Annotated[str, PlainValidator(_size_text)]], _LISTED, _SOME]
Functions = Annotated[list[Function], _LISTED, _SOME]
Observables = Annotated[
    Any, PlainValidator(_observables), _RECORDED, _or_by_field(_one_or_array(_SCALAR))
]
Samples = Annotated[int, _whole(0, limits.SAMPLES), _ONE]
Degrees = Annotated[list[Degree], _LISTED, _SOME]
Numbers = Annotated[list[Number], _LISTED, _SOME]
Moments = Annotated[list[Annotated[float, PlainValidator(_moment)]], _LISTED, _SOME]
Positives = Annotated[list[Positive], _LISTED, _SOME]
Integrators = Annotated[list[OneIntegrator], _LISTED, WithJsonSchema(_one_or_array(_INTEGRATOR))]
Spaces = Annotated[
    list[Annotated[str, PlainValidator(space_name)]], _LISTED, WithJsonSchema(_one_or_array(_SPACE))
]
Schedules = Annotated[
    list[FormulaOrList],
    BeforeValidator(_as_schedules),
    WithJsonSchema(_one_or_array(_one_or_array(_SCALAR))),
]
Grids = Annotated[
    _SomeGrids, PlainValidator(_grids), PlainSerializer(_grids_as_given), _by_name(_GRID)
]
FormulasBySchedule = Annotated[
    list[str] | dict[str, list[str]], PlainValidator(_by_schedule), _by_name(_SCALAR)
]
