"""convergence.tex: a booktabs table of errors and orders, to \\input in a paper."""

import math
import unicodedata

import pandas as pd

from spde_core.report.results import with_series
from spde_core.sweep.columns import ERRORS

_ESCAPES = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{"~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\\": r"\textbackslash{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
}
_COLUMNS = 5 + 2 * len(ERRORS)


def escape(text: str) -> str:
    """Text that pdfLaTeX prints as it stands. Letters that it may lack go by their names."""
    return "".join(
        _ESCAPES.get(character, character)
        if ord(character) < 256
        else unicodedata.name(character, "?").split()[-1].lower()
        for character in text
    )


def convergence_table(errors: pd.DataFrame, orders: pd.DataFrame) -> str:
    names = " & ".join(f"{error} & order" for error in ERRORS)
    lines = [
        "% Needs \\usepackage{booktabs}. Brackets hold the standard error of the last digits.",
        f"\\begin{{tabular}}{{{'r' * _COLUMNS}}}",
        "\\toprule",
        f"$n$ & $J$ & $L$ & $\\sum n_\\ell$ & $N$ & {names} \\\\",
    ]
    all_fits = with_series(orders)
    for name, rows in with_series(errors).groupby("series", sort=False):
        lines += ["\\midrule", f"\\multicolumn{{{_COLUMNS}}}{{l}}{{{escape(name)}}} \\\\"]
        for _, row in rows.iterrows():
            cells = [str(row[key]) for key in ("n", "J", "L", "cost", "merged_steps")]
            for error in ERRORS:
                cells += [
                    _error(row[error], row[f"{error}_se"]),
                    _order(row[f"{error}_local_order"]),
                ]
            lines.append(" & ".join(cells) + " \\\\")
        fits = all_fits[all_fits["series"] == name]
        for against, shown in (
            (row["refined"], f"${row['refined']}$"),
            ("cost", "$\\sum n_\\ell$"),
        ):
            chosen = fits[fits["against"] == against]
            if len(chosen):
                cells = [
                    f"& {_order(fit['order'], fit['order_se'])}" for _, fit in chosen.iterrows()
                ]
                title = f"\\multicolumn{{5}}{{r}}{{fitted against {shown}}}"
                lines.append(" & ".join([title, *cells]) + " \\\\")
    return "\n".join([*lines, "\\bottomrule", "\\end{tabular}", ""])


def _with_uncertainty(value: float, standard_error: float, digits: int) -> str:
    last = math.ceil(standard_error * 10**digits) if standard_error > 0 else 0
    return f"{value:.{digits}f}" + (f"({last})" if last else "")


def _error(value: float, standard_error: float) -> str:
    if value == 0:
        return "$0$"
    exponent = int(f"{value:.2e}".split("e")[1])
    scale = 10.0**exponent
    return (
        f"${_with_uncertainty(value / scale, standard_error / scale, 2)} \\cdot 10^{{{exponent}}}$"
    )


def _order(value: float, standard_error: float = 0.0) -> str:
    return "--" if math.isnan(value) else f"${_with_uncertainty(value, standard_error, 3)}$"
