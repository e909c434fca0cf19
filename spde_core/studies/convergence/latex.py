"""convergence.tex: a booktabs table of errors and orders, to \\input in a paper."""

import math
import unicodedata

import pandas as pd

from spde_core.statistics.estimate import Estimate
from spde_core.studies.convergence.section import errors_in, read_local_order
from spde_core.studies.kind import Tables
from spde_core.studies.wording import shown, with_series

_ESCAPES = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{"~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\\": r"\textbackslash{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
}
_COST = r"$\sum n_\ell$"


def escape(text: str) -> str:
    """Return text that pdfLaTeX prints as it stands. Letters that it may lack go by name."""
    return "".join(
        _ESCAPES.get(character, character)
        if ord(character) < 256
        else unicodedata.name(character, "?").split()[-1].lower()
        for character in text
    )


def text(tables: Tables) -> str:
    """Return the file's text: each series' resolutions, and below them its fitted orders."""
    errors, orders = tables["convergence"], tables["orders"]
    names = " & ".join(f"{escape(error)} & order" for error in errors_in(errors))
    columns = 5 + 2 * len(errors_in(errors))
    lines = [
        "% Needs \\usepackage{booktabs}. Brackets hold the standard error of the last digits.",
        "% They are widened for a heavy tail, and (?) stands for one that cannot be trusted.",
        "% A dagger marks an order that has a warning in orders.csv.",
        f"\\begin{{tabular}}{{{'r' * columns}}}",
        "\\toprule",
        _line(["$n$", "$J$", "$L$", _COST, "$N$", names]),
    ]
    all_fits = with_series(orders)
    for name, rows in with_series(errors).groupby("series", sort=False):
        lines += ["\\midrule", _line([f"\\multicolumn{{{columns}}}{{l}}{{{escape(name)}}}"])]
        lines += [_resolution(row) for _, row in rows.iterrows()]
        refined, fits = rows["refined"].iloc[0], all_fits[all_fits["series"] == name]
        size = "the degree" if refined == "degree" else f"${refined}$"
        for against, measure in {"h": "$h$", refined: size, "cost": _COST}.items():
            if cells := [_fit(fit) for _, fit in fits[fits["against"] == against].iterrows()]:
                title = f"\\multicolumn{{5}}{{r}}{{fitted against {measure}}}"
                lines.append(_line([title, *cells]))
    return "\n".join([*lines, "\\bottomrule", "\\end{tabular}", ""])


def _line(cells: list[str]) -> str:
    return " & ".join(cells) + " \\\\"


def _resolution(row: pd.Series) -> str:
    cells = [
        shown(row, key).replace("x", r"$\times$") for key in ("n", "J", "L", "cost", "merged_steps")
    ]
    for error in errors_in(row):
        cells += [_error(Estimate.read(row, error)), _order(read_local_order(row, error))]
    return _line(cells)


def _fit(fit: pd.Series) -> str:
    dagger = "$^\\dagger$" if fit["notes"] and not math.isnan(fit["order"]) else ""
    return f"& {_order(Estimate.read(fit, 'order'))}{dagger}"


def _with_uncertainty(value: float, standard_error: float, digits: int) -> str:
    """Write a value to so many decimals, with the error of the last ones in brackets."""
    if math.isinf(standard_error):
        return f"{value:.{digits}f}(?)"
    last = math.ceil(standard_error * 10**digits) if standard_error > 0 else 0
    return f"{value:.{digits}f}" + (f"({last})" if last else "")


def _error(error: Estimate) -> str:
    if error.value == 0:
        return "$0$"
    if not math.isfinite(error.value):
        return "--"
    exponent = int(f"{error.value:.2e}".split("e")[1])
    scale = 10.0**exponent
    mantissa = _with_uncertainty(error.value / scale, error.widened_error / scale, 2)
    return f"${mantissa} \\cdot 10^{{{exponent}}}$"


def _order(order: Estimate) -> str:
    if math.isnan(order.value):
        return "--"
    return f"${_with_uncertainty(order.value, order.widened_error, 3)}$"
