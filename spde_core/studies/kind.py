"""What a kind of study offers. Planning imports this, so tables and figures load only on use."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any, cast

from spde_core.checks.judgement import SEPARATOR
from spde_core.notes import Note
from spde_core.running.storage.folder import Folder
from spde_core.studies.columns import Table
from spde_core.studies.part import Part
from spde_core.studyfile.sections import EquationSection, Section

if TYPE_CHECKING:
    import pandas as pd

    from spde_core.studies.drawing import Plot


class Tables(dict[str, "pd.DataFrame"]):
    """A study's tables by the stems of their CSV files, with the notes that their cells quote."""

    def __init__(self) -> None:
        super().__init__()
        self.notes: dict[str, Note] = {}
        """The note that each text in a column `notes` stands for."""

    def include(self, tables: "Tables") -> None:
        """Take over the tables and the notes of another section."""
        self.update(tables)
        self.notes.update(tables.notes)

    def cell_of(self, notes: Iterable[Note]) -> str:
        """Return the text of a cell with these notes, and remember which notes they are."""
        by_text = {str(note): note for note in notes}
        self.notes.update(by_text)
        return SEPARATOR.join(by_text)

    def notes_in(self, cell: str) -> list[Note]:
        """Return the notes that a cell of a column `notes` quotes."""
        return [self.notes[text] for text in texts_in_cell(cell)]

    def rows_by_note(self, rows: "pd.DataFrame") -> dict[Note, list[int]]:
        """Return each distinct note of some rows, with the positions of the rows that have it."""
        positions: dict[Note, list[int]] = {}
        for position, cell in enumerate(rows["notes"]):
            for note in self.notes_in(cell):
                positions.setdefault(note, []).append(position)
        return positions


def texts_in_cell(cell: str) -> list[str]:
    """Split a cell of a column `notes` into the texts of its notes."""
    return cell.split(SEPARATOR) if cell else []


@dataclass
class Sentences:
    """A section's outcome in words. The headline's first line answers the section's question."""

    headline: list[str] = field(default_factory=list)
    checks: dict[str, Counter[str]] = field(default_factory=dict)
    results: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    alarms: list[str] = field(default_factory=list)
    has_caveats: bool = False
    remarks: list[str] = field(default_factory=list)
    """Lines that call for no action, unlike the notes."""


@dataclass(frozen=True, eq=False)
class Kind:
    """A kind of study, such as a sweep.

    Beside its `Part`, its folder has `sentences.py` with `sentences` and `page`, `figures.py` with
    `plots`, and `page.html`. Those functions take the tables and the section. An `opening.html`
    there is shown beside its first figure.
    """

    key: str
    """The key of its section in a study file, which is also the name of its folder."""
    section: type[Section]
    part: type[Part[Any]]
    tables: dict[str, Table]
    """The layouts by name. The first table is also a store, and names the kind's rule."""
    takes_paths: bool = True
    """Whether each of its cases gets the study's `paths`."""
    documents: dict[str, str] = field(default_factory=dict)
    """Further files, each with the module whose `text` makes it."""
    arrays: tuple[str, ...] = ()
    """Folders with a store for each case, for what fits no table. `array_figures.py` draws them."""

    @property
    def main_table(self) -> str:
        return next(iter(self.tables))

    @property
    def columns(self) -> frozenset[str]:
        """The result columns of all its tables."""
        return frozenset(name for table in self.tables.values() for name in table.names())

    def sentences(self, tables: Tables, section: Section) -> Sentences:
        """Return the section's outcome in words."""
        return cast(Sentences, self._module("sentences").sentences(tables, section))

    def page(self, tables: Tables, section: Section) -> dict[str, Any]:
        """Return the values that its page.html shows."""
        return dict(self._module("sentences").page(tables, section))

    def plots(
        self, tables: Tables, section: Section, folder: Folder | None = None
    ) -> Iterator["Plot"]:
        """Yield the section's figures. Those of its `arrays` need the results folder."""
        yield from self._module("figures").plots(tables, section)
        if self.arrays and folder:
            yield from self._module("array_figures").plots(tables, folder)

    def texts(self, tables: Tables, section: Section, equation: EquationSection) -> dict[str, str]:
        """Return the text of each of its `documents`, by the file's name."""
        return {
            name: self._module(module).text(tables, section, equation)
            for name, module in self.documents.items()
        }

    def _module(self, name: str) -> ModuleType:
        return import_module(f"..{name}", self.part.__module__)
