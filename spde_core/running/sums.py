"""Arrays that are summed over the batches of a case, where one per path would be too much.

Each sum carries what rounding has left over. So its bits do not depend on the order of the terms.
"""

from collections.abc import Mapping

from spde_core.arrays import Array

Sums = Mapping[str, Array]
_REST = "_rest"


def added(first: Sums, second: Sums) -> Sums:
    """Add two sets of sums. A name that one of them lacks counts as 0."""
    total = {**first, **second}
    for name in first.keys() & second.keys():
        if name.endswith(_REST):
            continue
        # Knuth's two-sum gives the rounding error of a + b exactly.
        a, b, rest = first[name], second[name], name + _REST
        rounded = a + b
        of_b = rounded - a
        lost = (a - (rounded - of_b)) + (b - of_b) + first.get(rest, 0) + second.get(rest, 0)
        total[name] = rounded + lost
        total[rest] = lost - (total[name] - rounded)
    return total
