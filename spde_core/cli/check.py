"""`check`: a study's cases and what they will cost, without running them."""

from pathlib import Path

from spde_core.cli import exits
from spde_core.running.plan import worker_mb
from spde_core.running.progress import duration
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import load_study

_MOST_CASES_SHOWN = 200
_STORE_METADATA_MB = 0.02


def check(path: Path, show_all: bool) -> int:
    study = load_study(path)
    expansion = Expansion(study)
    cases = list(expansion.cases.values())
    estimates = [case.estimate() for case in cases]
    seconds = [
        e.setup_seconds + c.batches * e.batch_seconds for c, e in zip(cases, estimates, strict=True)
    ]
    shown = cases if show_all else cases[:_MOST_CASES_SHOWN]
    print(f"{'merged steps':>12} {'core time':>10}  case")
    for case, time in zip(shown, seconds, strict=False):
        merged = case.scheme.timeline(case.equation.end_time).steps
        print(f"{merged:>12,} {duration(time):>10}  {case.title}")
    if len(shown) < len(cases):
        print(f"and {len(cases) - len(shown):,} more, which --all lists")
    described = [line for part in expansion.parts.values() for line in part.description()]
    print("".join(f"\n{line}" for line in described[: None if show_all else _MOST_CASES_SHOWN]))
    for warning in expansion.warnings:
        print(f"Warning: {warning}")
    memory = worker_mb(cases)
    disk = sum(case.sample_mb + _STORE_METADATA_MB for case in cases)
    print(
        "\n" * bool(described)
        + f"The study '{study.name}' is valid. Cases: {len(cases):,}. Seed: {study.seed}."
    )
    if expansion.is_adaptive:
        print("These are the figures of the first round. Its results decide how much is needed.")
    else:
        print(f"Paths per case: {max(case.paths for case in cases):,}.")
    print(
        f"Estimates: {duration(sum(seconds))} on one core, {memory:,.0f} MB of memory per worker, "
        f"{disk:,.1f} MB on disk."
    )
    return exits.OK
