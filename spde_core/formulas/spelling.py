"""From the ways that people type a formula to Python's spelling.

A character whose place carries meaning, such as a raised letter, is translated with that meaning
or left for the parser to refuse. It is never flattened.
"""

import re
import unicodedata
from itertools import groupby

_SYMBOLS = str.maketrans(
    {"−": "-", "–": "-", "·": "*", "×": "*", "⋅": "*", "÷": "/", "⁄": "/", "^": "**"}
    | {"π": "pi", "λ": "lam", "θ": "theta", "φ": "phi", "≤": "<=", "≥": ">="}
)
_FRACTION = re.compile(
    r"(?<![\w.])(?:([0-9]+) ?)?([¼-¾⅐-⅞]|(?<![0-9])[0-9]+⁄[0-9]+|[⁰¹²³⁴-⁹]+⁄[₀-₉]+)(?![\w.])"
)
_END = "\ue000"
_ONLY_A_LOOK = ("", "<font>", "<wide>", "<noBreak>", "<small>")


def plain_text(text: str) -> str:
    if not text.isascii():
        text = _FRACTION.sub(_fraction, unicodedata.normalize("NFC", text))
        runs = (("".join(run), is_raised) for is_raised, run in groupby(text, _is_raised))
        text = "".join(_exponent(run) if is_raised else _flattened(run) for run, is_raised in runs)
        # A digit or a point must not run into the exponent before it.
        text = re.sub(rf"{_END}(?=[\w.])", " ", text).replace(_END, "")
    return " ".join(re.sub(r"\b(np|numpy|math)\.", "", text.translate(_SYMBOLS)).split())


def words(text: str) -> set[str]:
    """The names that occur in a formula, valid or not."""
    return set(re.findall(r"(?<![\w.])[^\W\d]\w*", plain_text(text)))


def _kind(character: str) -> str:
    tag = unicodedata.decomposition(character).partition(" ")[0]
    return tag if tag.startswith("<") else ""


def _is_raised(character: str) -> bool:
    return _kind(character) == "<super>"


def _fraction(match: re.Match[str]) -> str:
    whole = f"{match[1]}+" if match[1] else ""
    return f"({whole}{unicodedata.normalize('NFKC', match[2])})"


def _exponent(raised: str) -> str:
    text = unicodedata.normalize("NFKC", raised)
    if re.fullmatch(r"−?\d+", text):
        return f"**{text}{_END}"
    product = re.sub(r"(?<=\d)(?=[^\W\d])", "*", text)
    return f"**({product})"


def _flattened(text: str) -> str:
    def flat(index: int, character: str) -> str:
        kind, plain = _kind(character), unicodedata.normalize("NFKC", character)
        in_a_name = kind == "<sub>" and plain.isalnum() and re.search(r"[^\W\d]\w*$", text[:index])
        a_letter = kind == "<compat>" and (plain.isalpha() or plain.isspace())
        return plain if kind in _ONLY_A_LOOK or in_a_name or a_letter else character

    return "".join(flat(*item) for item in enumerate(text))
