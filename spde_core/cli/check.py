"""A study's cases and what they will cost, in words: for `check`, and for a dry run."""

import math
from collections.abc import Iterator
from pathlib import Path

from spde_core.cli import exits
from spde_core.running.case import values_in_words
from spde_core.running.planning.plan import Shard, worker_mb
from spde_core.running.progress import duration
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import load_study

_MOST_CASES_SHOWN, _MOST_SHARDS_SHOWN = 100, 40


def preview(expansion: Expansion, shards: list[Shard], has_later_rounds: bool) -> str:
    tasks = [task for shard in shards for task in shard.tasks]
    names, cases = list(dict.fromkeys(task.case for task in tasks)), expansion.cases
    lines = [f"{len(names)} of {len(cases)} cases of '{expansion.study.name}' have work to do."]
    lines += [f"  {cases[name].title}" for name in names[:_MOST_CASES_SHOWN]]
    if len(names) > _MOST_CASES_SHOWN:
        lines.append(f"  and {len(names) - _MOST_CASES_SHOWN} more")
    if tasks:
        work = duration(sum(task.seconds for task in tasks))
        lines.append(f"Tasks: {len(tasks)}. Jobs: {len(shards)}. Core time: about {work}.")
    if has_later_rounds:
        lines.append("That is the next round. Its results decide how much more is needed.")
    if trials := sum(bool(task.candidates) for task in tasks):
        lines.append(
            f"{trials} of them have a store from other code. This is the work to compare it, "
            "and a store that differs is then computed again."
        )
    return "\n".join([*lines, *shard_lines(expansion, shards)])


def shard_lines(expansion: Expansion, shards: list[Shard]) -> Iterator[str]:
    """A job's name has only its number."""
    for number, shard in enumerate(shards[:_MOST_SHARDS_SHOWN]):
        names = dict.fromkeys(task.case for task in shard.tasks)
        yield f"Job {number} works on {values_in_words([expansion.cases[n] for n in names])}."
    if len(shards) > _MOST_SHARDS_SHOWN:
        yield "The log of each further job names its values."


_MOST_CASES_SHOWN = 200
_STORE_METADATA_MB = 0.02
# For paths whose spread equals their mean. Sums over many steps and modes vary less.
_USUAL_WIDTH_OF_ONE_PATH, _NARROWER_AT_BEST = 2, 100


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
        merged = case.scheme.timeline().steps
        print(f"{merged:>12,} {duration(time):>10}  {case.title}")
    if len(shown) < len(cases):
        print(f"and {len(cases) - len(shown):,} more, which --all lists")
    described = [line for part in expansion.parts.values() for line in part.description()]
    print("".join(f"\n{line}" for line in described[: None if show_all else _MOST_CASES_SHOWN]))
    for warning in expansion.warnings:
        print(f"Warning: {warning}")
    memory = worker_mb(cases)
    disk = sum(case.sample_mb + case.sums_mb + _STORE_METADATA_MB for case in cases)
    print(
        "\n" * bool(described)
        + f"The study '{study.name}' is valid. Cases: {len(cases):,}. Seed: {study.seed}."
    )
    if not expansion.is_adaptive:
        print(f"Paths per case: {max(case.paths for case in cases):,}.")
    print(
        f"Estimates{' for the first round' * expansion.is_adaptive}: {duration(sum(seconds))} on "
        f"one core, {memory:,.0f} MB of memory per worker, {disk:,.1f} MB on disk."
    )
    if expansion.is_adaptive:
        most = sum(seconds) + sum(part.most_seconds() for part in expansion.parts.values())
        print(
            "Its results decide how much more is needed, and the run says if that is out of reach. "
            f"The limits allow up to about {duration(most)} on one core."
        )
    if study.precision and any(case.paths for case in cases):
        usual = _USUAL_WIDTH_OF_ONE_PATH / math.sqrt(study.paths)
        if study.precision < usual / _NARROWER_AT_BEST:
            print(
                f"Warning: `precision` = {study.precision:g} is most likely out of reach, since "
                f"`paths` = {study.paths:,} usually reach about {usual:.1g}. Raise the precision."
            )
    return exits.OK
