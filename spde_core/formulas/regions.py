"""region(name) in a formula, which is 1 within a group of a mesh's cells and 0 elsewhere."""

from collections.abc import Iterator

from spde_core.formulas.trees import Call, Indicator, Tree, subtrees


class CoordinateWithRegions(str):
    """The x of a domain that has regions. Among a formula's variables, it offers `region`."""

    def indicator(self, key: str, name: str) -> Indicator:
        """Return the operation for a region, or refuse the name under the formula's key."""
        raise NotImplementedError


def indicators_in(tree: Tree) -> Iterator[Indicator]:
    for part in subtrees(tree):
        if isinstance(part, Call) and isinstance(part.name, Indicator):
            yield part.name


def without_regions(tree: Tree) -> Tree:
    """Put a number for each region, to leave the features that lie within the cells.

    The numbers differ, so that no two cancel, and both branches of a choice by region stay.
    """
    numbers: dict[str, float] = {}

    def replaced(part: Tree) -> Tree:
        if not isinstance(part, Call):
            return part
        if isinstance(part.name, Indicator):
            return numbers.setdefault(part.name, 0.83 ** (len(numbers) + 1))
        arguments = tuple(map(replaced, part.arguments))
        if part.name == "where" and isinstance(arguments[0], float):
            return Call("Add", (arguments[1], Call("Mult", (0.71, arguments[2]))))
        return part._replace(arguments=arguments)

    return replaced(tree)
