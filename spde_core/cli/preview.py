"""A plan in words."""

from collections.abc import Iterator

from spde_core.running.case import values_in_words
from spde_core.running.plan import Shard
from spde_core.running.progress import duration
from spde_core.studies.expansion import Expansion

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
        lines.append(f"Tasks: {len(tasks)}. Shards: {len(shards)}. Core time: about {work}.")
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
        yield f"Shard {number} works on {values_in_words([expansion.cases[n] for n in names])}."
    if len(shards) > _MOST_SHARDS_SHOWN:
        yield "The log of each further shard names its values."
