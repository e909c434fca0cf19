"""The templates of the page, and their filters."""

import math

import jinja2
from markupsafe import Markup

from spde_core.report.summary import PLUS_MINUS, tally


def templates() -> jinja2.Environment:
    """Return the templates of the report and of each kind's folder."""
    loaders = [
        jinja2.PackageLoader("spde_core.report"),
        jinja2.PackageLoader("spde_core.studies", "."),
    ]
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"cell": _cell, "plain": _plain, "tally": tally, "math": _math}
    environment.globals["plus_minus"] = PLUS_MINUS
    return environment


def _math(latex: str, display: str = "inline") -> Markup:
    """Turn LaTeX into MathML, which browsers typeset offline.

    It is safe as markup, since a user's text enters the LaTeX only through `typeset`.
    """
    from latex2mathml.converter import convert

    return Markup(convert(latex, display=display))


def _cell(value: object) -> str:
    """Return a table's value as text, with five digits for a fraction and none for NaN."""
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return ""
    return f"{value:.0f}" if value.is_integer() and abs(value) < 1e9 else f"{value:.5g}"


def _plain(value: object) -> str:
    """Return a study's value as one would type it, without quotes."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_plain(item)}" for key, item in value.items()) + "}"
    return ", ".join(map(_plain, value)) if isinstance(value, list) else _cell(value)
