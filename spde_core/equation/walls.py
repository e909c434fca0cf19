"""The spellings of the key `boundary`: a word, a list by axis, a mapping by part, and by field."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from spde_core.errors import InputError, suggestion
from spde_core.formulas.sequences import is_list
from spde_core.formulas.spelling import plain_text
from spde_core.spaces.conditions import ENDS_OF_THE_AXES, WHOLE_BOUNDARY
from spde_core.spaces.derivatives import AXES
from spde_core.spaces.domains.sides import BOUNDARIES, Boundary, along_axes, boundary_of_axes

Keys = Mapping[str, Any]
"""One part's condition, by the keys `value`, `flux` and `robin`."""
_KEYS = frozenset({"value", "flux", "robin"})
_KEYS_OF_A_WORD: dict[str, Keys] = {"dirichlet": {"value": 0}, "neumann": {}}
_PERIODIC = "periodic"


class Walls(NamedTuple):
    """What `boundary` says of one field, or of all fields alike."""

    key: str
    kind: Boundary
    """The homogeneous conditions that select the noise's modes."""
    parts: Mapping[str, Keys] | None = None
    """The condition of each named part, or None if `kind` says it all."""
    field: str | None = None
    """The name of the field, unless they are for all fields."""


class Place(NamedTuple):
    """What the spellings depend on of the domain."""

    name: str
    dimension: int
    is_box: bool
    has_part: Callable[[str], bool]


def read_walls(boundary: object, field_names: Sequence[str], place: Place) -> list[Walls]:
    """Return the walls of each field if `boundary` is by field, and else the one for all."""
    if not isinstance(boundary, Mapping) or not _is_by_field(boundary, field_names, place):
        return [_walls("boundary", boundary, place)]
    given = {plain_text(str(name)): source for name, source in boundary.items()}
    walls = [
        _walls(f"boundary.{name}", given[name], place)._replace(field=name) for name in field_names
    ]
    by_field = [along_axes(of_field.kind, place.dimension) for of_field in walls]
    for axis, words in zip(AXES, zip(*by_field, strict=True), strict=False):
        if _PERIODIC in words and len(set(words)) > 1:
            periodic = field_names[words.index(_PERIODIC)]
            walled = next(field_names[k] for k, word in enumerate(words) if word != _PERIODIC)
            raise InputError(
                "boundary",
                f"along {axis}, {periodic} is periodic and {walled} has walls, but the two ends "
                "are either one place or two. Make that axis periodic for all fields or for none.",
                code="periodic-beside-walls",
            )
    return walls


def _is_by_field(boundary: Mapping[Any, Any], field_names: Sequence[str], place: Place) -> bool:
    """Tell a mapping by field from one by part. Names that can all be parts are parts."""
    names = [plain_text(str(name)) for name in boundary]
    if not set(names) & set(field_names):
        return False
    parts = [name for name in names if name in _KEYS or place.has_part(name)]
    if parts == names:
        return False
    field = next((name for name in names if name in field_names and name not in parts), None)
    if field is None:  # the names that are no parts are no fields either
        return False
    for name in names:
        if name in parts and name in field_names:
            cause = f"'{name}' names a field, and also a part or a key of the boundary."
            raise InputError("boundary", f"{cause} Rename the field.", code="field-or-part")
        if name in parts:
            raise InputError(
                "boundary",
                f"it has the field '{field}' beside '{name}', which is no field. Give the parts "
                f"within each field, as in {{{field}: {{{name}: ...}}}}.",
                code="field-beside-part",
            )
        if name not in field_names:
            advice = f"The fields are {', '.join(field_names)}. Correct it."
            raise InputError("boundary", f"'{name}' is not a field. {advice}", code="unknown-field")
    for name in field_names:
        if name not in names:
            cause = f"it is given by field, but lacks {name}."
            raise InputError(
                "boundary", f"{cause} Add it, as in `{name}: dirichlet`.", code="missing-field"
            )
    return True


def _walls(key: str, source: object, place: Place) -> Walls:
    if isinstance(source, Mapping):
        return _from_parts(key, _by_part(key, source), place)
    if is_list(source):
        return _from_axes(key, list(source), place)
    word = "dirichlet" if source is None else _word(key, source)
    if word == _PERIODIC:
        _require_a_box(key, place)
    return Walls(key, word)


def _word(key: str, source: object) -> str:
    if (word := str(source).strip().lower()) not in BOUNDARIES:
        hint = suggestion(word, BOUNDARIES)
        raise InputError(key, f"'{source}' is unknown. {hint}", code="unknown")
    return word


def _require_a_box(key: str, place: Place) -> None:
    if not place.is_box:
        cause = f"'periodic' does not fit the {place.name}."
        raise InputError(key, f"{cause} Only a box can be periodic.", code="wrong-domain")


def _by_part(key: str, source: Mapping[Any, Any]) -> dict[str, Keys | None]:
    """Return each part's keys, or None if it is periodic. Keys with no part hold everywhere."""
    given = {plain_text(str(part)): condition for part, condition in source.items()}
    if given and given.keys() <= _KEYS:
        given = {WHOLE_BOUNDARY: given}
    return {part: _keys(f"{key}.{part}", typed) for part, typed in given.items()}


def _keys(key: str, typed: object) -> Keys | None:
    if (word := str(typed).strip().lower()) == _PERIODIC:
        return None
    condition = _KEYS_OF_A_WORD.get(word, typed)
    if not isinstance(condition, Mapping):
        raise InputError(
            key,
            f"{condition!r} is no condition. Write {{value: 1}}, {{flux: 0}} or "
            "{robin: 2, flux: 1} after the name of a part.",
            code="no-condition",
        )
    if unknown := sorted(map(str, condition.keys() - _KEYS)):
        raise InputError(
            key, f"the key '{unknown[0]}' is unknown. Use value, flux or robin.", code="unknown"
        )
    if "value" in condition and len(condition) > 1:
        raise InputError(
            key,
            "`value` fixes u there, which leaves no flux. Give one of them.",
            code="value-and-flux",
        )
    return condition


def _from_parts(key: str, given: dict[str, Keys | None], place: Place) -> Walls:
    walled = {part: keys for part, keys in given.items() if keys is not None}
    if len(walled) == len(given):
        return Walls(key, _word_of_parts(list(walled.values())), walled)
    _require_a_box(key, place)
    ends = [end for pair in ENDS_OF_THE_AXES[: place.dimension] for end in pair]
    return _from_ends(key, _by_end(key, given, ends, f"the {place.name}"))


def _from_axes(key: str, entries: list[object], place: Place) -> Walls:
    if not place.is_box:
        cause = f"a list gives the axes of a box, which the {place.name} is not."
        raise InputError(key, f"{cause} Give a word, or name its parts.", code="wrong-domain")
    if len(entries) != place.dimension:
        remedy = "Give one for each axis"
        if len(entries) in (2, 3):
            remedy += f", or `domain: {('square', 'cube')[len(entries) - 2]}`"
        raise InputError(
            key,
            f"it lists {len(entries)} conditions, but the {place.name} has the dimension "
            f"{place.dimension}. {remedy}.",
            code="wrong-length",
        )
    by_end: dict[str, Keys | None] = {}
    for axis, ends, entry in zip(AXES, ENDS_OF_THE_AXES, entries, strict=False):
        if not isinstance(entry, Mapping):
            entry = {WHOLE_BOUNDARY: _word(key, entry)}
        by_end |= _by_end(key, _by_part(key, entry), ends, f"the axis {axis}")
    return _from_ends(key, by_end)


def _by_end(
    key: str, given: Mapping[str, Keys | None], ends: Sequence[str], owner: str
) -> dict[str, Keys | None]:
    """Return the condition at each of these ends. Named ones come last, in their order."""
    named = {part.lower(): keys for part, keys in given.items()}
    elsewhere = named.pop(WHOLE_BOUNDARY, _KEYS_OF_A_WORD["neumann"])
    for part in named:
        if part not in ends:
            cause = f"'{part}' is no side of {owner}."
            raise InputError(key, f"{cause} Its sides are: {', '.join(ends)}.", code="unknown-part")
    return {end: elsewhere for end in ends if end not in named} | named


def _from_ends(key: str, by_end: Mapping[str, Keys | None]) -> Walls:
    """Return the walls of a box, whose modes follow the conditions of each axis by itself."""
    words, needs_parts = [], False
    for ends in ENDS_OF_THE_AXES[: len(by_end) // 2]:
        walled = [keys for end in ends if (keys := by_end[end]) is not None]
        if len(walled) == 1:
            periodic, other = ends if by_end[ends[0]] is None else ends[::-1]
            raise InputError(
                key,
                f"'{periodic}' is periodic, but its opposite '{other}' is not. Make both periodic, "
                "or neither.",
                code="half-periodic",
            )
        words.append(_word_of_parts(walled) if walled else _PERIODIC)
        needs_parts |= any(keys is not _KEYS_OF_A_WORD[words[-1]] for keys in walled)
    parts = {end: keys for end, keys in by_end.items() if keys is not None}
    return Walls(key, boundary_of_axes(words), parts if needs_parts else None)


def _word_of_parts(parts: Sequence[Keys]) -> str:
    return "dirichlet" if any("value" in keys for keys in parts) else "neumann"
