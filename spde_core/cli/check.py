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

_MOST_CASES_SHOWN, _MOST_SHARDS_SHOWN = 200, 40
_STORE_METADATA_MB = 0.02
_USUAL_WIDTH_OF_ONE_PATH = 2
"""The relative width of an interval, times √paths, if the paths' spread equals their mean."""
_NARROWER_AT_BEST = 100
"""Sums over many steps and modes can vary this many times less than is usual."""


def preview(expansion: Expansion, shards: list[Shard], has_later_rounds: bool) -> str:
    """Describe the work that these shards would do, for a dry run."""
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
    if confirmations := sum(task.confirms for task in tasks):
        lines.append(
            f"{confirmations} of them have stored paths of your code. This is the work to "
            "reproduce a batch of each, and what they lack is computed after that."
        )
    return "\n".join([*lines, *shard_lines(expansion, shards)])


def shard_lines(expansion: Expansion, shards: list[Shard]) -> Iterator[str]:
    """Yield a line on each job's cases, since its name has only its number."""
    for number, shard in enumerate(shards[:_MOST_SHARDS_SHOWN]):
        names = dict.fromkeys(task.case for task in shard.tasks)
        yield f"Job {number} works on {values_in_words([expansion.cases[name] for name in names])}."
    if len(shards) > _MOST_SHARDS_SHOWN:
        yield "The log of each further job names its values."


def check(path: Path, show_all: bool) -> int:
    """Validate a study, and print its cases with their cost."""
    study = load_study(path)
    expansion = Expansion(study)
    cases = list(expansion.cases.values())
    seconds = [case.resources().seconds_for(case.batches) for case in cases]
    shown = cases if show_all else cases[:_MOST_CASES_SHOWN]
    print(f"{'merged steps':>12} {'core time':>10}  case")
    for case, time in zip(shown, seconds, strict=False):
        merged = case.scheme.timeline().steps
        print(f"{merged:>12,} {duration(time):>10}  {case.title}")
        if show_all:
            print(*(f"{'':26}{line}" for line in case.conventions_and_routes()), sep="\n")
    if len(shown) < len(cases):
        print(f"and {len(cases) - len(shown):,} more, which --all lists")
    described = [line for part in expansion.parts.values() for line in part.description()]
    described = expansion.parameters_by_scheme + described
    print("", *(described if show_all else described[:_MOST_CASES_SHOWN]), sep="\n")
    for warning in study.code.notes + expansion.warnings:
        print(f"Warning: {warning}")
    if described:
        print()
    print(f"The study '{study.name}' is valid. Cases: {len(cases):,}. Seed: {study.seed}.")
    _print_cost(expansion, sum(seconds))
    return exits.OK


def _print_cost(expansion: Expansion, seconds: float) -> None:
    """Print what the study needs, and what it may come to if results decide its paths."""
    study, cases = expansion.study, list(expansion.cases.values())
    memory = worker_mb(cases)
    disk = sum(case.sample_mb + case.sums_mb + _STORE_METADATA_MB for case in cases)
    title = "Estimates for the first round" if expansion.is_adaptive else "Estimates"
    if not expansion.is_adaptive:
        print(f"Paths per case: {max(case.paths for case in cases):,}.")
    print(
        f"{title}: {duration(seconds)} on one core, {memory:,.0f} MB of memory per worker, "
        f"{disk:,.1f} MB on disk."
    )
    if expansion.is_adaptive:
        most = seconds + sum(part.most_seconds() for part in expansion.parts.values())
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
