"""What a kind of study offers. Planning imports this, so tables and figures load only on use."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

from spde_core.running.case import Case, Reader
from spde_core.studies.columns import OPTIONAL_LABELS, parameter_columns
from spde_core.studyfile.sections import Section, StudyBase

if TYPE_CHECKING:
    import pandas as pd

    from spde_core.studies.drawing import Plot

Row: TypeAlias = Mapping[str, Any]
Tables: TypeAlias = Mapping[str, "pd.DataFrame"]
"""By the stem of the CSV file."""
Decisions: TypeAlias = dict[str, Any]
"""Plain data that a section has worked out, and that the later steps of a run take over."""


@dataclass
class Sentences:
    """A section's outcome in words."""

    headline: list[str] = field(default_factory=list)
    checks: dict[str, Counter[str]] = field(default_factory=dict)
    results: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    alarms: list[str] = field(default_factory=list)
    has_caveats: bool = False


class Part(ABC):
    """One section of a study, expanded. Making it is the whole check of the section."""

    cases: list[Case]
    parameters: list[str]
    """The swept parameters' columns."""
    decisions: Decisions
    asked_columns: list[str]
    """Those of its kind's optional columns that it has."""
    is_adaptive = False
    """Whether it has rounds, between which `decide` is called."""

    @abstractmethod
    def rows(self, read: Reader) -> dict[str, list[Row]]:
        """For each of the kind's tables."""

    def decide(self, read: Reader) -> None:
        """Update `cases` and `decisions`. `read` gives all that is stored, past `paths` too.

        The outcome may depend on whole batches in order, and on nothing else.
        """
        raise NotImplementedError

    def description(self) -> list[str]:
        """What `check` prints beside the cases."""
        return []


class Kind(ABC):
    key: ClassVar[str]
    """Of its section, which is also the name of its folder."""
    section: ClassVar[type[Section]]
    tables: ClassVar[dict[str, tuple[str, ...]]]
    """The columns of each table. The first table is also a store, and names the kind's rule."""
    indices: ClassVar[dict[str, tuple[str, ...]]]
    """What sets the rows of each table apart, beside the parameters."""
    optional_columns: ClassVar[tuple[str, ...]] = OPTIONAL_LABELS
    """Those that a table has only if its study asks for them."""
    takes_paths: ClassVar[bool] = True
    """Whether each of its cases gets the study's `paths`."""
    documents: ClassVar[tuple[str, ...]] = ()
    """The further files that `texts` gives."""

    @property
    def main_table(self) -> str:
        return next(iter(self.tables))

    @property
    def columns(self) -> frozenset[str]:
        return frozenset(name for names in self.tables.values() for name in names)

    def dimensions_of(self, name: str, table: "pd.DataFrame") -> list[str]:
        lacking = set(self.optional_columns) - set(table)
        own = [index for index in self.indices[name] if index not in lacking]
        return [*parameter_columns(table), *own]

    @abstractmethod
    def expand(self, study: StudyBase, section: Any, decisions: Decisions) -> Part: ...

    @abstractmethod
    def sentences(self, tables: Tables, section: Any) -> Sentences: ...

    @abstractmethod
    def plots(self, tables: Tables, section: Any) -> Iterator["Plot"]: ...

    @abstractmethod
    def page(self, tables: Tables, section: Any) -> dict[str, Any]:
        """What page.html, in the kind's folder, shows."""

    def texts(self, tables: Tables) -> dict[str, str]:
        return {}
