"""A study file as dictionaries, lists and text.

Every value stays text until its key is known, because YAML's own guesses mislead: it reads 1e-3
as text, 010 as 8 and `no` as false, and lets a repeated key win in silence.
"""

import codecs
import json
import re
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from spde_core import limits
from spde_core.errors import InputError

_MARKED_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = str.maketrans(
    {"\xa0": " ", "\u202f": " ", "\ufeff": "", "\u200b": "", "\x1a": ""}
    | {"“": '"', "”": '"', "„": '"', "‘": "'", "’": "'"}
)
_WHOLE_NUMBER_KEYS = ("J", "L", "n", "schedule", "refinements")
_MOST_VALUES = 1_000_000


def read_study_file(path: Path) -> dict[str, Any]:
    """Read a file of YAML or JSON in any Unicode encoding. Every value stays text."""
    text = _decode(path).translate(_TYPOGRAPHY)
    # Drop the fence of a block that was pasted from a page. Blank lines keep the line numbers.
    text = re.sub(r"(?m)^```\w*[ \t\r]*$", "", text)
    try:
        data = _parse(text)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        raise InputError(
            f"{path}, line {mark.line + 1}" if mark else str(path),
            f"this is not YAML or JSON ({getattr(error, 'problem', error)}). Indent with spaces, "
            "put a space after each colon, and quote formulas that have unusual characters.",
            code="syntax",
        ) from None
    except RecursionError:
        message = "it nests too deeply or refers to itself. Flatten it."
        raise InputError(str(path), message, code="too-deep") from None
    if not isinstance(data, dict):
        message = "it holds no `key: value` lines. Start from `spde-sweep init`."
        raise InputError(str(path), message, code="empty")
    return data


def _parse(text: str) -> Any:
    """Parse JSON, which may have tabs that YAML forbids, and otherwise YAML."""
    try:
        return json.loads(
            text, object_pairs_hook=_mapping, parse_int=str, parse_float=str, parse_constant=str
        )
    except json.JSONDecodeError:
        root = yaml.compose(text, Loader=yaml.SafeLoader)
        return None if root is None else _Converter().plain(root, "")


def read_bytes(path: Path) -> bytes:
    """Read a study file of any language, and refuse one that is missing or too large."""
    try:
        with path.open("rb") as file:
            raw = file.read(limits.STUDY_BYTES + 1)
    except OSError as error:
        message = f"{error.strerror}. Give the path of a study file."
        raise InputError(str(path), message, code="unreadable") from None
    if len(raw) > limits.STUDY_BYTES:
        raise InputError(
            str(path),
            "it is past the limit of 4 MiB. Use formulas for long lists.",
            code="past-limit",
        )
    return raw


def _decode(path: Path) -> str:
    """Return a file's text, in the encoding that its first bytes show."""
    raw = read_bytes(path)
    encoding = next((name for mark, name in _MARKED_ENCODINGS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw:  # UTF-16 without its mark
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    text = raw.decode(encoding, errors="replace")
    for number, line in enumerate(text.splitlines(), start=1):
        # A legacy code page does no harm in a comment. Anywhere else it would take a guess.
        if "\ufffd" in re.split(r"(?:^|\s)#", line)[0]:
            raise InputError(
                f"{path}, line {number}",
                "the encoding is unknown. Save it as UTF-8.",
                code="encoding",
            )
    return text


def _mapping(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Return the pairs as a dictionary, and refuse a repeated key."""
    mapping: dict[str, Any] = {}
    for given, value in pairs:
        key = given.strip()
        if key in mapping:
            raise InputError(
                key,
                "the key is repeated. Keep one; several values go in a [list].",
                code="repeated",
            )
        mapping[key] = value
    return mapping


class _Converter:
    """Turns YAML's nodes into plain data. It counts them, since aliases can multiply a file."""

    def __init__(self) -> None:
        self._values = 0

    def plain(self, node: yaml.Node, key: str) -> Any:
        """Convert the node that stands under this key."""
        self._values += 1
        if self._values > _MOST_VALUES:
            raise InputError(
                key, f"the file has over {_MOST_VALUES:,} values. Use formulas.", code="past-limit"
            )
        if isinstance(node, yaml.MappingNode):
            names = [str(name.value) for name, _ in node.value]
            values = [self.plain(value, str(name.value)) for name, value in node.value]
            return _mapping(zip(names, values, strict=True))
        if isinstance(node, yaml.SequenceNode):
            if key not in _WHOLE_NUMBER_KEYS:
                _refuse_decimal_commas(key, node.value)
            return [self.plain(item, key) for item in node.value]
        return None if node.tag.endswith(":null") else node.value


def _refuse_decimal_commas(key: str, items: list[yaml.Node]) -> None:
    """Refuse a list in which a comma may be a decimal mark.

    That is so in [0,5] and [0,0,25], and for a comma with no space among others that have one.
    """
    pairs = list(pairwise(items))
    are_tight = [right.start_mark.index == left.end_mark.index + 1 for left, right in pairs]
    values = [item.value for item in items]
    has_odd_zeros = values.count("0") > 1 or (len(values) == 2 and values[0] == "0")
    for (left, right), is_tight in zip(pairs, are_tight, strict=True):
        are_whole = all(re.fullmatch(r"[-+]?\d+", str(item.value)) for item in (left, right))
        if is_tight and are_whole and (has_odd_zeros or not all(are_tight)):
            raise InputError(
                key,
                f"'{left.value},{right.value}' could be one number or two. Write "
                f"{left.value}.{right.value} for one, or put a space after the comma for two.",
                code="decimal-comma",
            )
