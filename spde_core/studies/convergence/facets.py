"""How the series of a convergence study are shared out among the panels of a figure."""

import math
from dataclasses import dataclass

import pandas as pd

from spde_core.studies.drawing import MOST_IN_LEGEND
from spde_core.studies.wording import describe, series_keys

MOST_IN_A_PANEL, _MOST_PANELS = 6, 12
_MOST_LABELS = MOST_IN_LEGEND - 2
"""The legend may also explain hollow markers and the information limit."""


@dataclass(frozen=True)
class Facet:
    """The series of one panel."""

    title: str
    """What they have in common, if there are other panels."""
    labels: dict[str, str]
    """What sets each of them apart within the panel, by the name of the series."""


def facets_of(errors: pd.DataFrame) -> list[Facet]:
    """Split the series by their first keys until each panel has few, so that methods stay together.

    The values of the last key are split into runs. Series past what a figure can hold are left out.
    """
    series = errors.drop_duplicates("series")
    keys = series_keys(series)
    in_title, groups = 0, [series]
    while max(map(len, groups)) > MOST_IN_A_PANEL and in_title < len(keys) - 1:
        in_title += 1
        groups = [group for _, group in series.groupby(keys[:in_title], sort=False)]

    facets: list[Facet] = []
    in_legend: set[str] = set()
    for group in groups:
        title = describe(group.iloc[0], keys[:in_title])
        labels = [(row["series"], describe(row, keys[in_title:])) for _, row in group.iterrows()]
        per_panel = math.ceil(len(labels) / math.ceil(len(labels) / MOST_IN_A_PANEL))
        for first in range(0, len(labels), per_panel):
            facet = Facet(title, dict(labels[first : first + per_panel]))
            in_legend.update(facet.labels.values())
            if len(facets) == _MOST_PANELS or len(in_legend) > _MOST_LABELS:
                return facets
            facets.append(facet)
    return facets
