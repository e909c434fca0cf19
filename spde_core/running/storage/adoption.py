"""Keeping a store that is in doubt, where today's code gives the same numbers.

The case's own values and its first batch are computed again, and must agree with the store to
rounding. A store of another release is a candidate, and is then adopted. One of a user's code is
in doubt at every run, since that code may read files, and is then confirmed.
"""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.equation import Equation
from spde_core.errors import InputError
from spde_core.running import fingerprint
from spde_core.running.case import Case, CaseValues
from spde_core.running.storage import files, stores
from spde_core.running.storage.case_files import CaseFiles
from spde_core.running.storage.case_stores import RowQueue, read_case
from spde_core.running.storage.folder import Folder

_ROUNDING = 1e-9
_NAMED_OTHERWISE = "0.1.0"
"""The release whose stores have other names than the same cases have today."""
# Timings and the findings of checks are not results.
_NOT_RESULTS = (
    "cpu_seconds",
    "cpu_seconds_se",
    "replay_misfit",
    "exact_misfit",
    "tail_accuracy",
    "inspection",
    "watched_a_batch",
)


class Candidate(NamedTuple):
    """A store of other code that may hold a case's paths."""

    store: Path
    attributes: dict[str, Any]


class Catalogue:
    """The folder's stores that other code has written."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder

    def candidates(self, case: Case) -> list[Candidate]:
        """Return the stores that describe themselves as this case."""
        alike = self._by_description.get(_description(case.attributes()), [])
        return [
            candidate
            for candidate in alike
            if _is_named_for(candidate, case)
            # A store records no callable, but its name has the hash.
            and (case.equation.has_code or _has_equation(candidate.attributes, case.equation))
        ]

    @cached_property
    def _by_description(self) -> dict[str, list[Candidate]]:
        by_description = defaultdict(list)
        for store in sorted(self._folder.cases.glob("[!.]*.zarr")):
            attributes = stores.root_attributes(store)
            if attributes and attributes.get("code") != fingerprint.numerical_code():
                with suppress(KeyError):
                    by_description[_description(attributes)].append(Candidate(store, attributes))
        return by_description


def adopt(
    folder: Folder, case: Case, candidates: list[Path], case_values: CaseValues, first_batch: Array
) -> dict[str, Any] | None:
    """Make the largest candidate that agrees the case's store, and return what to tell the user.

    Its rows keep their bits. A candidate that differs is left alone.
    """
    on_disk, notice = CaseFiles(folder, case), None
    intact = [
        Candidate(store, attributes)
        for store in candidates
        if (attributes := stores.intact_attributes(store, thorough=True))
    ]
    for store, attributes in sorted(intact, key=lambda candidate: -candidate.attributes["batches"]):
        contents = read_case(store, case)
        if contents is None:
            continue
        version = attributes["versions"]["spde-sweep"]
        notice = {"title": case.title, "version": version, "adopted": False}
        has_same_values = (
            attributes["batch_paths"] == case.batch_paths
            and _agree(attributes["facts"], case_values)
            and case.accepts_earlier(attributes["facts"], case_values)
        )
        if not has_same_values:
            continue
        if contents.batches:
            queue = RowQueue(contents.rows, case.columns)
            stored_batch = _completed(queue.take(case.batch_paths), first_batch, case)
            if not _agree_by_column(stored_batch, first_batch):
                continue
            contents = contents._replace(rows=chain([stored_batch], queue.rest()))
        earlier = {key: attributes[key] for key in ("code", "versions", "paths")}
        history = [*attributes.get("adopted_from", []), earlier]
        on_disk.write(
            contents, attributes["paths"], case_values, attributes["equation"], history, store
        )
        if store != on_disk.store:
            files.remove(store)
        return notice | {"adopted": True}
    return notice


def confirm(folder: Folder, case: Case, case_values: CaseValues, rows: Array) -> dict[str, Any]:
    """Keep what a user's code has stored if these values and this batch agree with it.

    Otherwise set it aside. Return what to tell the user.
    """
    on_disk = CaseFiles(folder, case)
    stored_values, stored_rows = on_disk.stored_for_confirmation()
    has_same_values = stored_values is None or _agree(stored_values, case_values)
    has_same_rows = not len(rows) if stored_rows is None else _agree_by_column(stored_rows, rows)
    if not (has_same_values and has_same_rows):
        on_disk.set_aside()
    on_disk.confirm()
    return {"title": case.title, "version": None, "adopted": has_same_values and has_same_rows}


def _completed(stored: Array, computed: Array, case: Case) -> Array:
    """Fill in the variables of a stored batch that its release did not have."""
    is_newer = np.isin(case.variables, case.newer_variables).repeat(len(case.axis[1]))
    is_lacking = np.append(is_newer, False) & np.isnan(stored).all(axis=0)
    return np.where(is_lacking, computed, stored)


def _is_named_for(candidate: Candidate, case: Case) -> bool:
    """Tell whether the store's name vouches for it. One batch cannot tell rare events apart."""
    version = candidate.attributes["versions"]["spde-sweep"]
    if version == _NAMED_OTHERWISE and not case.has_users_code:
        return True
    return candidate.store.name.startswith(case.name)


def _description(attributes: Mapping[str, Any]) -> str:
    """Return what every release has recorded of a case, but for its equation."""
    return json.dumps(
        [attributes[key] for key in ("kind", "seed", "quadrature", "parameters")], sort_keys=True
    )


def _has_equation(attributes: Mapping[str, Any], equation: Equation) -> bool:
    """Tell whether the equation that a store records is the same as this one."""
    keys, labels = attributes["equation"], attributes["parameters"]
    swept = {name: value for name, value in labels.items() if name in equation.parameters}
    if "mesh" in keys:  # a store has only the file's digest
        if (mesh := equation.given.get("mesh")) is None or mesh.digest != keys["mesh"]["sha256"]:
            return False
        keys = keys | {"mesh": mesh}
    try:
        stored = Equation(**keys | {"parameters": keys.get("parameters", {}) | swept})
    except (InputError, TypeError):
        return False
    return stored.identity() == equation.identity()


def _agree(old: CaseValues, new: CaseValues) -> bool:
    """Tell whether two sets of case values agree to rounding, in the results that both have."""
    for stored, computed in _paired_numbers(old, new):
        if stored.shape != computed.shape:
            return False
        negligible = _ROUNDING * 1e-3 * abs(computed[np.isfinite(computed)]).max(initial=0)
        if not np.allclose(stored, computed, rtol=_ROUNDING, atol=negligible, equal_nan=True):
            return False
    return True


def _paired_numbers(old: Any, new: Any) -> Iterator[tuple[Array, Array]]:
    """Walk two nested values side by side, and yield the arrays at the same places."""
    if old is None or new is None:
        return
    if isinstance(old, dict):
        for key in (old.keys() & new.keys()).difference(_NOT_RESULTS):
            yield from _paired_numbers(old[key], new[key])
    elif isinstance(old, list) and old and isinstance(old[0], dict | list):
        yield np.array(len(old)), np.array(len(new))
        for pair in zip(old, new, strict=False):
            yield from _paired_numbers(*pair)
    else:
        yield np.array(old, dtype=float), np.array(new, dtype=float)


def _agree_by_column(old: Array, new: Array) -> bool:
    """Tell whether two batches agree to rounding, against each column's typical size."""
    if old.shape != new.shape or (np.isfinite(old) != np.isfinite(new)).any():
        return False
    old, new = (np.where(np.isfinite(rows), rows, 0.0) for rows in (old, new))
    typical = np.median(abs(new), axis=0)
    return bool((abs(old - new) <= _ROUNDING * (abs(new) + typical)).all())
