"""The templates of the page, and their filters."""

import math

import jinja2
from markupsafe import Markup

from spde_core.report.summary import PLUS_MINUS, tally


def templates() -> jinja2.Environment:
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
    """As MathML, which browsers typeset offline. Users' text enters only through `typeset`."""
    from latex2mathml.converter import convert

    return Markup(convert(latex, display=display))


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return ""
    return f"{value:.0f}" if value.is_integer() and abs(value) < 1e9 else f"{value:.5g}"


def _plain(value: object) -> str:
    """A study's value as one would type it, without quotes."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_plain(item)}" for key, item in value.items()) + "}"
    return ", ".join(map(_plain, value)) if isinstance(value, list) else _cell(value)
