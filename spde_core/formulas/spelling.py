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
_REGION = re.compile(r"""\bregion ?\( ?(\w+|'[^']*'|"[^"]*") ?\)""")
_END_OF_EXPONENT = "\ue000"
"""A character from Unicode's private range, which no user types."""
_ONLY_A_LOOK = ("", "<font>", "<wide>", "<noBreak>", "<small>")
"""The tags of the characters that differ from plain ones only in their look."""


def plain_text(text: str) -> str:
    """Rewrite symbols, fractions and raised exponents in ASCII, and drop prefixes such as np."""
    if not text.isascii():
        text = _FRACTION.sub(_fraction, unicodedata.normalize("NFC", text))
        pieces = []
        for is_raised, characters in groupby(text, _is_raised):
            run = "".join(characters)
            pieces.append(_exponent(run) if is_raised else _flattened(run))
        text = "".join(pieces)
        # A digit or a point must not run into the exponent before it.
        text = re.sub(rf"{_END_OF_EXPONENT}(?=[\w.])", " ", text).replace(_END_OF_EXPONENT, "")
    return " ".join(re.sub(r"\b(np|numpy|math)\.", "", text.translate(_SYMBOLS)).split())


def words(text: str) -> set[str]:
    """Return the names that occur in a formula, valid or not, apart from those of regions."""
    outside_regions = _REGION.sub("region()", plain_text(text))
    return set(re.findall(r"(?<![\w.])[^\W\d]\w*", outside_regions))


def _unicode_tag(character: str) -> str:
    """Return how Unicode relates a character to a plain one, such as "<super>"."""
    tag = unicodedata.decomposition(character).partition(" ")[0]
    return tag if tag.startswith("<") else ""


def _is_raised(character: str) -> bool:
    return _unicode_tag(character) == "<super>"


def _fraction(match: re.Match[str]) -> str:
    whole = f"{match[1]}+" if match[1] else ""
    return f"({whole}{unicodedata.normalize('NFKC', match[2])})"


def _exponent(raised: str) -> str:
    text = unicodedata.normalize("NFKC", raised)
    if re.fullmatch(r"−?\d+", text):
        return f"**{text}{_END_OF_EXPONENT}"
    product = re.sub(r"(?<=\d)(?=[^\W\d])", "*", text)
    return f"**({product})"


def _flattened(text: str) -> str:
    """Put plain characters for those variants whose form carries no meaning."""
    characters = []
    for index, character in enumerate(text):
        tag, plain = _unicode_tag(character), unicodedata.normalize("NFKC", character)
        ends_a_name = tag == "<sub>" and plain.isalnum() and re.search(r"[^\W\d]\w*$", text[:index])
        is_a_letter = tag == "<compat>" and (plain.isalpha() or plain.isspace())
        is_harmless = tag in _ONLY_A_LOOK or ends_a_name or is_a_letter
        characters.append(plain if is_harmless else character)
    return "".join(characters)
