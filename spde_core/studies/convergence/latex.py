"""convergence.tex: booktabs tables of errors and local orders, to \\input in a paper."""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from spde_core.statistics.estimate import Estimate
from spde_core.studies import wording
from spde_core.studies.columns import parameter_columns
from spde_core.studies.convergence.quantities import Quantities
from spde_core.studies.convergence.question import (
    Question,
    asks_for_the_weak_error,
    local_orders,
)
from spde_core.studies.convergence.section import ConvergenceSection, errors_in
from spde_core.studies.kind import Tables
from spde_core.studyfile.sections import EquationSection

_ESCAPES = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{"~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\\": r"\textbackslash{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
}
_OPENING = r"""% Needs \usepackage{booktabs}.
% Within a float or a box of your own, the next lines leave out the floats and their captions.
\begingroup
\ifnum0\ifinner1\fi\ifcsname @captype\endcsname1\fi>0
  \renewenvironment{table}[1][]{}{\par\medskip}\renewcommand{\caption}[1]{}%
\fi
"""
_SYMBOLS = {
    "longest_step": r"$\Delta t$",
    "h": "$h$",
    "cells": "$h$",
    "degree": "degree",
    "cost": "cost",
    "merged_steps": "merged steps",
    "n": "$n$",
    "J": "$J$",
    "L": "$L$",
}
_MOST_LINES, _MOST_CHARACTERS = 32, 78
"""The size of a table that fits a page of LaTeX's standard article."""


def escape(text: str) -> str:
    """Return text that pdfLaTeX prints as it stands. Letters that it may lack go by name."""
    return "".join(
        _ESCAPES.get(character, character)
        if ord(character) < 256
        else unicodedata.name(character, "?").split()[-1].lower()
        for character in text
    )


def text(tables: Tables, section: ConvergenceSection, equation: EquationSection) -> str:
    """Return the file's text: each series' resolutions, and below them its fitted orders."""
    layout = _Layout(tables, section, equation)
    floats = [
        layout.table(names, errors)
        for errors in layout.errors_by_table()
        for names in layout.series_by_table()
    ]
    return "\n".join([_OPENING, *floats, "\\endgroup", ""])


class _Column(NamedTuple):
    head: str
    cells: pd.Series
    """The text for each row of the study's table."""


class _Layout:
    """The columns and the captions of a study's tables. What is constant goes to the caption."""

    def __init__(
        self, tables: Tables, section: ConvergenceSection, equation: EquationSection
    ) -> None:
        rows = self._rows = wording.with_series(tables["convergence"])
        orders = wording.with_series(tables["orders"])
        self._section, self._equation = section, equation
        self._quantities = Quantities.of(rows, section)
        question = Question.of(rows, orders, section)
        self._fits = orders[orders["against"] == question.against]
        self._by_series = dict(iter(rows.groupby("series", sort=False)))
        keys = [*parameter_columns(rows), *wording.method_keys(rows)]
        self._constant_keys = [key for key in keys if rows[key].nunique() == 1]

        # Δt stands for n wherever n·Δt is the same throughout a series.
        products = np.log(rows["longest_step"] * rows["n"]).groupby(rows["series"])
        is_even = rows["longest_step"].notna().all() and products.agg(np.ptp).max() < 1e-9
        in_time = "longest_step" if is_even else "n"
        self._measure = in_time if question.against == "n" else question.against
        """What the orders are taken in."""
        complete = (key for key in ("h", "cells", "degree") if key in rows)
        in_space = next((key for key in complete if rows[key].notna().all()), "J")
        sizes = [self._measure, in_time]
        if self._measure not in ("h", "cells", "degree", "J"):
            sizes.append(in_space)
        if "J_sides" in rows:  # which no single width can stand for
            sizes.append("J")
        if self._size("L").cells.tolist() != self._size("J").cells.tolist():
            sizes.append("L")
        columns = [self._size(size) for size in dict.fromkeys(sizes)]
        self._has_cells = "cells" in sizes
        self._sizes = columns[:1] + [column for column in columns[1:] if column.cells.nunique() > 1]
        self._constant_sizes = [column for column in columns[1:] if column.cells.nunique() == 1]

        # Every study gets a weak error. Unasked, it is mostly too small to resolve.
        errors = list(dict.fromkeys([question.error, *errors_in(rows)]))
        has_weak_order = orders.loc[orders["error"] == "weak", "order"].notna().any()
        if not (has_weak_order or asks_for_the_weak_error(section)):
            errors.remove("weak")
        self._errors = {error: self._error_and_order(error) for error in errors}

    def errors_by_table(self) -> list[list[str]]:
        """Share out the errors so that no table is wider than a page."""
        room = _MOST_CHARACTERS - sum(_width(head, cells) for head, cells in self._sizes)
        widths = {}
        for error, (values, orders) in self._errors.items():
            fits = [_fit(fit) for _, fit in self._fits[self._fits["error"] == error].iterrows()]
            widths[error] = _width(*values) + _width(orders.head, [*orders.cells, *fits])
        runs = list(_runs(widths, room))
        if asks_for_the_weak_error(self._section):
            return runs
        return [run for run in runs if run != ["weak"]]  # which is not worth a table unasked

    def series_by_table(self) -> list[list[str]]:
        """Share out the series so that no table is longer than a page."""
        lines = {str(name): len(rows) + 3 for name, rows in self._by_series.items()}
        return list(_runs(lines, _MOST_LINES))

    def table(self, names: Sequence[str], errors: Sequence[str]) -> str:
        """Return the float with these errors of the named series."""
        columns = [*self._sizes, *(column for error in errors for column in self._errors[error])]
        body = []
        for name in names:
            rows = self._by_series[name]
            body.append("\\midrule")
            if heading := self._heading(rows):
                body.append(_line([f"\\multicolumn{{{len(columns)}}}{{l}}{{{heading}}}"]))
            body += [_line([column.cells[index] for column in columns]) for index in rows.index]
            fits = self._fits[self._fits["series"] == name].set_index("error")
            if len(fits):
                cells = [f"& {_fit(fits.loc[error])}" for error in errors]
                body.append(_line([f"\\multicolumn{{{len(self._sizes)}}}{{r}}{{fit}}", *cells]))
        caption = " ".join(self._caption(names, errors)).replace(" = ", "~=~")
        lines = [
            "\\begin{table}[htbp]%",
            "\\centering\\small\\setlength{\\tabcolsep}{4pt}\\renewcommand{\\arraystretch}{1.15}%",
            f"\\caption{{{caption}}}\\smallskip",
            f"\\begin{{tabular}}{{{'r' * len(self._sizes)}{'cc' * len(errors)}}}",
            "\\toprule",
            _line([column.head for column in columns]),
            *body,
            "\\bottomrule",
            "\\end{tabular}",
            "\\end{table}",
        ]
        return "\n".join(lines) + "\n"

    def _size(self, key: str) -> _Column:
        rows = self._rows
        if key in ("longest_step", "h"):
            cells = _lengths(rows[key].tolist())
        elif key == "cells" and self._equation.length is None:
            cells = _lengths((1 / rows[key]).tolist())
        elif key == "cells":
            cells = [f"$a/{count:.0f}$" for count in rows[key]]
        else:
            cells = [_count(row, key) for _, row in rows.iterrows()]
        return _Column(_SYMBOLS[key], pd.Series(cells, index=rows.index))

    def _error_and_order(self, error: str) -> tuple[_Column, _Column]:
        rows, orders = self._rows, dict[int, str]()
        values = pd.Series(map(_error, Estimate.read_all(rows, error)), index=rows.index)
        for series in self._by_series.values():
            local = local_orders(series, error, self._measure)
            orders |= {i: _order(order, 2) for i, order in zip(series.index, local, strict=True)}
        return _Column(error.replace("_", " "), values), _Column("order", pd.Series(orders))

    def _heading(self, rows: pd.DataFrame) -> str:
        """Return what sets a series apart, with its reference if the series have several."""
        first = rows.iloc[0]
        keys = wording.series_keys(self._rows)
        if "grid" not in [*keys, *self._constant_keys] and first["grid"] != first["schedule"]:
            keys.append("grid")
        words = [escape(wording.describe(first, keys))]
        if len(self._references(self._rows)) > 1:
            words += [f"against {reference}" for reference in self._references(rows)]
        return ", ".join(filter(None, words))

    def _references(self, rows: pd.DataFrame) -> list[str]:
        """Describe each finer scheme that these rows are compared with."""
        if self._quantities.reference != "finer":
            return []
        references = []
        for _, row in rows.dropna(subset="reference_n").iterrows():
            keys = ["n", wording.size_key(rows.dropna(axis=1)), "L"]
            finer = [key for key in keys if (rows[key] != row.get(f"reference_{key}")).any()]
            if row["reference_L"] == row["reference_J"] and "J" in finer:
                finer = [key for key in finer if key != "L"]
            sizes = [
                f"{_SYMBOLS.get(key, key)} = {_count(row, f'reference_{key}')}" for key in finer
            ]
            integrator = row["reference_integrator"]
            name = escape(integrator) if isinstance(integrator, str) else "a scheme"
            references.append(f"{name} with {', '.join(sizes)}" if sizes else name)
        return list(dict.fromkeys(references))

    def _caption(self, names: Sequence[str], errors: Sequence[str]) -> Iterator[str]:
        """Yield the sentences of the caption of the table with these series and errors."""
        quantities, measure = self._quantities, _SYMBOLS[self._measure]
        norm = quantities.norm(as_math=True).replace("_", "\\_") or "$L^2$"
        subject = f"{quantities.noun}s in {norm}"
        if list(errors) == ["weak"]:
            subject = f"Weak {quantities.noun}s"
        elif "moment" in self._rows:
            subject = f"Roots of the moments of the {subject}"
        else:
            subject = f"Root mean square {subject}"
        yield f"{subject} and their local orders in {measure},"
        yield f"for {', '.join(self._constants())}."
        references = self._references(self._rows)
        if len(references) == 1:
            yield f"{quantities.nature[:-1]}, {references[0]}."
        else:
            yield quantities.nature
        if any(error.endswith("_max") for error in errors):
            yield "Those marked max are in the maximum norm in space."
        if "weak" in errors:
            yield escape(quantities.weak_definition)
        if self._measure == "cost":
            yield "The cost counts Brownian increments."
        if self._has_cells and self._equation.length is not None:
            yield "The domain has the length $a$ along $x$."
        if (self._rows["method"] != "exact").any():
            yield "Brackets hold the standard error of the last digits."
        is_shown = self._rows["series"].isin(names)
        columns = (column for error in errors for column in self._errors[error])
        if any("(?)" in cell for column in columns for cell in column.cells[is_shown]):
            yield "A question mark stands for one that cannot be trusted."
        fits = self._fits[self._fits["series"].isin(names) & self._fits["error"].isin(errors)]
        if any(_has_warning(fit) for _, fit in fits.iterrows()):
            yield "A dagger marks a fit that has a note in orders.csv."

    def _constants(self) -> Iterator[str]:
        """Yield each setting that all the rows share, but for the default schedule and grid."""
        first = self._rows.iloc[0]
        if "integrator" not in self._rows:
            yield "implicit-euler"
        for key in self._constant_keys:
            if key not in ("schedule", "grid"):
                yield escape(wording.describe(first, [key]))
            elif first[key] not in ("uniform", "equidistant"):
                yield f"the {key} {escape(first[key])}"
        yield f"$T$ = {escape(str(self._equation.end_time))}"
        for column in self._constant_sizes:
            yield f"{column.head} = {column.cells.iloc[0]}"
        if len(paths := self._rows.loc[self._rows["paths"] > 0, "paths"]):
            counts = dict.fromkeys(f"{count:,}" for count in (paths.min(), paths.max()))
            yield f"{' to '.join(counts)} paths"


def _width(head: str, cells: Iterable[str]) -> int:
    """Return about how many digits wide a column is, with the space beside it."""
    printed = (re.sub(r"\\rlap.*|[$^{} ]", "", cell) for cell in [head, *cells])
    return 2 + max(len(re.sub(r"\\[a-zA-Z]+", "x", cell)) for cell in printed)


def _runs(sizes: dict[str, int], room: int) -> Iterator[list[str]]:
    """Split names into runs whose sizes add up to no more than the room, or else stand alone."""
    run: list[str] = []
    for name, size in sizes.items():
        if run and size + sum(sizes[other] for other in run) > room:
            yield run
            run = []
        run.append(name)
    yield run


def _line(cells: list[str]) -> str:
    return " & ".join(cells) + " \\\\"


def _count(row: pd.Series, key: str) -> str:
    return wording.shown(row, key).replace("x", r"$\times$")


def _lengths(lengths: Sequence[float]) -> list[str]:
    """Write steps or widths in one way: as powers of two, as fractions, or with three digits."""
    counts = 1 / np.array(lengths)
    if not np.allclose(counts, counts.round(), rtol=1e-9, atol=0):
        return [_error(Estimate.exact(length)) for length in lengths]
    powers = np.log2(counts.round())
    if (powers == powers.round()).all():
        return [f"$2^{{{-int(power)}}}$" for power in powers]
    return [f"$1/{count:.0f}$" for count in counts]


def _has_warning(fit: pd.Series) -> bool:
    return bool(fit["notes"]) and not math.isnan(fit["order"])


def _fit(fit: pd.Series) -> str:
    dagger = "\\rlap{$^\\dagger$}" if _has_warning(fit) else ""
    return _order(Estimate.read(fit, "order"), 3) + dagger


def _with_uncertainty(value: float, standard_error: float, digits: int) -> str:
    """Write a value to at most so many decimals, with the error of the last ones in brackets."""
    bracket = "(?)" if math.isinf(standard_error) else ""
    if 0 < standard_error < math.inf:
        while digits and standard_error * 10**digits > 99:
            digits -= 1
        bracket = f"({math.ceil(standard_error * 10**digits)})"
    return f"{round(value, digits) + 0.0:.{digits}f}{bracket}"  # the sum turns −0 into 0


def _error(error: Estimate) -> str:
    if error.value == 0:
        return "$0$"
    if not math.isfinite(error.value):
        return "--"
    size = max(abs(error.value), np.nan_to_num(error.widened_error, posinf=0))
    exponent = int(f"{size:.2e}".split("e")[1])
    scale = 10.0**exponent
    mantissa = _with_uncertainty(error.value / scale, error.widened_error / scale, 2)
    return f"${mantissa} \\cdot 10^{{{exponent}}}$"


def _order(order: Estimate, digits: int) -> str:
    if math.isnan(order.value):
        return "--"
    return f"${_with_uncertainty(order.value, order.widened_error, digits)}$"
