"""A formula multiplied out, with like terms collected. Repeated derivatives then stay short."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from itertools import product

from spde_core.formulas.simplification import factors, simplified
from spde_core.formulas.trees import Call, Subtotal, Tree, degree, names_in, times

_Powers = tuple[tuple[Tree, float], ...]
"""The factors of a product with their exponents, in a fixed order."""
_MOST_TERMS_OF_A_PRODUCT = 32
_CANCELLED = 1e-13


def collected(tree: Tree, variables: Collection[str]) -> Tree:
    """Write a formula as Σ a_k·b_k, where no a_k has any of the variables."""
    return summed(
        [times(a, summed(terms)) for a, terms in terms_by_coefficient(tree, variables).items()]
    )


def terms_by_coefficient(tree: Tree, variables: Collection[str]) -> dict[Tree, list[Tree]]:
    """Return for each a_k of `collected` the terms of its b_k."""
    constants: dict[_Powers, list[float]] = defaultdict(list)
    for constant, powers in _terms(tree, variables):
        ordered = sorted((pair for pair in powers.items() if pair[1]), key=repr)
        constants[tuple(ordered)].append(constant)
    groups: dict[Tree, list[Tree]] = defaultdict(list)
    for key, summands in constants.items():
        # A NaN must stay, so that the formula remains undefined.
        if not abs(constant := sum(summands)) <= _CANCELLED * sum(map(abs, summands)):
            free = [pair for pair in key if names_in(pair[0]).isdisjoint(variables)]
            bound = [pair for pair in key if pair not in free]
            groups[_product(1.0, free)].append(_product(constant, bound))
    return groups


def summed(terms: list[Tree]) -> Tree:
    """Add by halves, which keeps the tree of a long sum shallow."""
    if len(terms) < 2:
        return terms[0] if terms else 0.0
    return Subtotal("Add", (summed(terms[: len(terms) // 2]), summed(terms[len(terms) // 2 :])))


def _product(constant: float, powers: list[tuple[Tree, float]]) -> Tree:
    tree: Tree = constant
    for base, power in powers:
        tree = times(tree, simplified(Call("Pow", (base, power))))
    return tree


def _terms(tree: Tree, variables: Collection[str]) -> Iterator[tuple[float, dict[Tree, float]]]:
    """Yield each term of the formula multiplied out, as a constant and its factors' powers."""
    if _is_a_sum(tree):
        assert isinstance(tree, Call)
        first, second = tree.arguments
        yield from _terms(first, variables)
        yield from _terms(second if tree.name == "Add" else Call("USub", (second,)), variables)
        return
    constant, powers = factors(tree)
    varying = [base for base in powers if not names_in(base).isdisjoint(variables)]
    choices, count = [], 1
    for base in [base for base, power in powers.items() if power == 1 and _is_a_sum(base)]:
        # Multiplied out, a factor such as x − 0.3 would lose its digits where it is small.
        if _is_affine(base) and varying != [base]:
            continue
        terms = list(_terms(base, variables))
        if count == 1 or count * len(terms) <= _MOST_TERMS_OF_A_PRODUCT:
            del powers[base]
            choices.append(terms)
            count *= len(terms)
    for chosen in product(*choices):
        of_term, all_powers = constant, defaultdict(float, powers)
        for factor, further in chosen:
            of_term *= factor
            for base, power in further.items():
                all_powers[base] += power
        yield of_term, dict(all_powers)


def _is_affine(tree: Tree) -> bool:
    return all(degree(tree, name) <= 1 for name in names_in(tree))


def _is_a_sum(tree: Tree) -> bool:
    return isinstance(tree, Call) and tree.name in ("Add", "Sub")
