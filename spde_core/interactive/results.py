"""A results folder as xarray datasets, Matplotlib figures and a verdict."""

import os
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from spde_core.errors import InputError
from spde_core.report.results import Results
from spde_core.report.summary import Summary
from spde_core.running.folder import Folder
from spde_core.running.plan import earlier_decisions
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import KINDS
from spde_core.studies.tables import as_dataset

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


class StudyResults:
    """What `run_study` and `open_results` return. A notebook shows its verdict.

    Each table of the study is an `xarray.Dataset`, selected by the study's own values. It is the
    attribute with the name of its CSV file. Asking for a table that the study lacks raises an
    `AttributeError` that names the section to add.

    Attributes:
        ratios: The rows of a sweep, as in ratios.zarr.
        pooled_budget: Its energy budget over all cases.
        convergence: The errors of a convergence study.
        orders: Its fitted orders.
        expectation: The multilevel estimates.
        levels: Their levels.
        costs: Their costs by tolerance.
        folder: The folder that holds it all.

    Example:
        >>> from spde_core import run_study
        >>> study = {"equation": {"covariance": "l**-2"}, "sweep": {"J": 4, "n": [8, 16]}}
        >>> results = run_study(study | {"paths": 0}, progress=False)
        >>> print(f"{results.ratios['ratio'].sel(n=16).item():.3f}", results.passed)
        0.311 True
        >>> results.figures["ratio_against_n"].savefig("ratios.pdf")
    """

    def __init__(self, folder: Folder, expansion: Expansion | None = None) -> None:
        self.folder: Path = folder.path
        self._stored = Results.read(folder)
        self._summary, self._expansion = Summary.of(self._stored), expansion
        tables = self._stored.tables
        self._datasets = {
            name: as_dataset(
                tables[name], kind.dimensions_of(name, tables[name]), self._stored.record
            )
            for kind, _ in self._stored.study.sections()
            for name in kind.tables
        }

    def __getattr__(self, name: str) -> "xr.Dataset":
        for kind in KINDS:
            if name in kind.tables and name not in self._datasets:
                raise AttributeError(f"This study has no `{name}`. Add a `{kind.key}` section.")
            if name in kind.tables:
                return self._datasets[name]
        raise AttributeError(name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._datasets]

    @property
    def verdict(self) -> str:
        """The text that `spde-sweep show` prints."""
        return self._summary.as_text()

    @property
    def passed(self) -> bool:
        """False if a case has failed, or a check is violated."""
        return not (self._summary.alarms or self._summary.failures)

    @cached_property
    def figures(self) -> "dict[str, Figure]":
        """The report's figures and their single panels, by the names of their files."""
        from spde_core.report.figures import all_figures

        return all_figures(self._stored, self._cases())

    def write_report(self) -> Path:
        """Write report.html, the figures and any LaTeX table, as the command does.

        Returns:
            The path of report.html.
        """
        from spde_core.report.page import write_report
        from spde_core.report.pdf_files import PdfFiles

        write_report(Folder(self.folder), self._cases(), PdfFiles())
        return self.folder / "report.html"

    def __repr__(self) -> str:
        return self.verdict

    def _repr_html_(self) -> str:
        from spde_core.report.templating import templates

        return templates().get_template("notebook.html").render(summary=self._summary)

    def _cases(self) -> Expansion | None:
        """None for a stored study that had Python code, which is not stored."""
        if self._expansion is None:
            decisions = earlier_decisions(Folder(self.folder), self._stored.record["study"])
            with suppress(InputError):
                self._expansion = Expansion(self._stored.study, decisions)
        return self._expansion


def open_results(folder: str | os.PathLike[str]) -> StudyResults:
    """Open the results of a finished run, whether the command or `run_study` made them.

    Args:
        folder: The study's own folder, such as "results/heat". It may be from an earlier release.

    Returns:
        The tables, the figures and the verdict.

    Raises:
        InputError: The folder holds no finished run, or a later release wrote it.

    Example:
        >>> from spde_core import open_results, run_study
        >>> study = {"paths": 0, "equation": {"covariance": "l**-2"}, "sweep": {"J": 4, "n": 8}}
        >>> _ = run_study({"name": "first"} | study, progress=False)
        >>> open_results("results/first").ratios["verdict"].item()
        'holds'
    """
    return StudyResults(Folder(Path(folder).absolute()))
