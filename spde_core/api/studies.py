"""`run_study`: the command's steps one after another, in the caller's process."""

import os
import sys
import warnings
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spde_core.api.results import StudyResults
from spde_core.errors import AccuracyWarning, InputError, NoteWarning, StabilityWarning
from spde_core.notes import Note
from spde_core.running.clusters.connection import require_available
from spde_core.running.clusters.pools import DaskPool, Pool, ThisProcess
from spde_core.running.failures import recorded_failures
from spde_core.running.planning.plan import Plan, make_plan
from spde_core.running.process_settings import one_blas_thread
from spde_core.running.progress import Display
from spde_core.running.shard import ShardRun
from spde_core.running.storage.folder import Folder
from spde_core.studies import finishing
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import Study, load_study, study_from_python
from spde_core.studyfile.python_file import refuse_within_a_study_file
from spde_core.usercode.failures import OnlyUsersFrames

if TYPE_CHECKING:
    from distributed import Client

_MOST_WARNINGS = 3


def run_study(
    study: Mapping[str, Any] | str | os.PathLike[str],
    *,
    client: "Client | None" = None,
    directory: str | os.PathLike[str] = "results",
    progress: bool = True,
) -> StudyResults:
    """Run a study, with the cases, the stores and the numbers of `spde-sweep run`.

    Stored paths are reused. Those of a Python callable or an `Integrator` object are reused while
    that code and all that it reaches stay the same, and once their first batch is reproduced.

    Args:
        study: The path of a study file in YAML, JSON or Python, or a dictionary. In Python,
            `equation` may be an `Equation` or have callables, and `integrator` may have
            `Integrator` objects. A `functional` may be a callable φ(c), which gets the
            coefficients (path, J) at the end time and returns one value per path.
        client: A Dask client whose workers compute the paths. Without one this process does,
            unless the study's `execution` names a cluster.
        directory: The results go to its subfolder with the study's `name`.
        progress: Whether to show a progress bar.

    Returns:
        The tables, the figures and the verdict.

    Raises:
        InputError: The study is not valid, or another run is using its folder.

    Warns:
        AccuracyWarning: A case has failed, or a check is violated. The verdict says which. Or the
            first paths show that the limits forbid the `precision` or the `tolerance`.
        StabilityWarning: An integrator is unstable at the study's steps.
        UserWarning: Some code cannot be identified, and so its paths are not kept for later runs.

    Example:
        >>> from spde_core import run_study
        >>> results = run_study({
        ...     "equation": {"diffusivity": 0.1, "covariance": "l**-2", "noise": "cos(u)"},
        ...     "convergence": {"J": 4, "n": [8, 16, 32]},
        ... }, progress=False)
        >>> order = results.orders["order"].sel(error="final", against="n")
        >>> print(f"{order.item():.1f}")
        0.6
    """
    if client is not None and not hasattr(client, "submit"):
        raise InputError(
            "client", f"{client!r} is no Dask client. Give a distributed.Client.", code="wrong-type"
        )
    refuse_within_a_study_file()
    checked = _checked(study, is_sent=client is not None)
    folder = Folder(Path(directory).absolute() / checked.name)
    # With one thread, as on the command's workers, so that the sums have the same order.
    with OnlyUsersFrames(), one_blas_thread():
        expansion = Expansion.resumed(checked, folder)
        if client is None:
            require_available(expansion)
        else:
            checked.code.require_travel("client")
        for note in checked.code.notes:
            warnings.warn(NoteWarning(note), stacklevel=2)
        for note in expansion.warnings[:_MOST_WARNINGS]:
            warnings.warn(StabilityWarning(note), stacklevel=2)
        pool: Pool | None = None  # a shard then starts the cluster that the study names
        if client:
            pool = DaskPool(client)
        elif checked.execution.is_local:
            pool = ThisProcess()
        with closing(folder.lock()):
            _run(folder, expansion, pool, progress)
    results = StudyResults(folder, expansion)
    if not results.passed:
        warnings.warn(AccuracyWarning(Note("failed-study", results.verdict)), stacklevel=2)
    return results


def _checked(study: object, is_sent: bool) -> Study:
    """Validate a study that is given as a file's path or as a dictionary."""
    if isinstance(study, str | os.PathLike):
        return load_study(Path(study))
    if not isinstance(study, Mapping):
        raise InputError(
            "study",
            f"{study!r} is not a study. Give a dictionary, or a file's path.",
            code="wrong-type",
        )
    return study_from_python(study, is_sent)


def _run(folder: Folder, expansion: Expansion, pool: Pool | None, progress: bool) -> None:
    """Do the steps of the workflow one after another, up to the tables."""
    finishing.tidy(folder)
    previous, plan = Plan.load(folder), make_plan(expansion, folder, cores=1, jobs=None)
    if plan == previous:
        return
    plan.begin(folder, expansion.code)
    # A notebook is no terminal, but shows a bar all the same.
    with closing(Display(as_bar=sys.stderr.isatty() or "ipykernel" in sys.modules)) as display:
        this_round, round_number, said = plan, 0, set[Note]()
        while True:
            for index in range(len(this_round.shards)):
                shard = ShardRun(folder, expansion, plan, round_number, index, raises_bugs=True)
                shard.listeners = [display.show] if progress else []
                shard.warn, shard.said = _warn, said
                shard.run(1, pool)
            if this_round.is_last:
                break
            round_number += 1
            plan.plan_round(
                folder, expansion, round_number, recorded_failures(folder.runs / plan.run)
            )
            this_round = plan.round(folder, round_number)
    draft = finishing.draft_tables(folder, expansion, plan.run)
    finishing.publish(folder, draft, expansion, plan.run)


def _warn(note: Note) -> None:
    warnings.warn(AccuracyWarning(note), stacklevel=2)
