"""The part of a pseudospectral product at the nodes: the formula, the factor, and those passes
of the FFTs that are next to the values.

In one loop, the butterflies run while the formula waits for a division, and no value is stored in
between.
"""

from collections.abc import Sequence
from functools import cache
from typing import Literal, NamedTuple

from spde_core.kernels.compiled import butterflies, fft
from spde_core.kernels.compiled.butterflies import Complex, Twiddles
from spde_core.kernels.compiled.codegen import formulas
from spde_core.kernels.compiled.codegen.formulas import FACTOR, Program
from spde_core.kernels.compiled.codegen.llvm_functions import (
    INDEX,
    NUMBERS,
    PART,
    Index,
    LlvmFunction,
    Pointer,
)
from spde_core.kernels.compiled.codegen.llvm_vectors import WIDTH, Vector

Way = Literal["values", "sines", "waves"]
"""What a transform takes or leaves: values (node, 8), or the spectrum of such an FFT."""
_AT_ONCE = 16
"""A formula's instructions wait for each other, unless several vectors go through it together."""


class PointwiseWork(NamedTuple):
    """All that decides the machine code of a product at the nodes."""

    source: Way
    program: Program
    keeps: bool
    factor: Way | None
    target: Way

    @property
    def takes_factor(self) -> bool:
        return formulas.takes_factor(self.program)

    @property
    def has_fft(self) -> bool:
        return not {self.source, self.factor, self.target} <= {"values", None}


@cache
def routine(work: PointwiseWork) -> int:
    """Compile the work, and return its address, or 0 if there is nothing to do.

    Formulas that differ only in their numbers share their code. A target that takes values
    multiplies them by the factor's itself, unless the formula takes the factor.
    """
    if work.program == "u" and not work.has_fft:
        return 0
    loops = _Loops()
    if work.has_fft:
        loops.by_butterflies(work)
    else:
        loops.by_nodes(work)
    return loops.code.compiled()


class _Loops:
    def __init__(self) -> None:
        self.code = LlvmFunction(*[NUMBERS] * 7, *[INDEX] * 3)
        self._values, self._spectrum, self._factor, self._factor_spectrum, *others = (
            self.code.arguments
        )
        self._twiddles, self._numbers, by_node, line, self._entries, self._nodes = others
        self._by_node = by_node + line * self._nodes * self._entries

    def by_nodes(self, work: PointwiseWork) -> None:
        count = _AT_ONCE // WIDTH
        with self.code.loop(self._nodes, count) as first:
            nodes = [first]
            while len(nodes) < count:  # past the end, the last node is done again
                nodes.append(nodes[-1].plus_one_below(self._nodes))
            places = [self._values + node * WIDTH for node in nodes]
            named = {"u": [place.load(WIDTH) for place in places]}
            if work.takes_factor:
                named[FACTOR] = [(self._factor + node * WIDTH).load(WIDTH) for node in nodes]
            results = self._formula(work.program, named, nodes, 0)
            for place, result in zip(places, results, strict=True):
                place.store(result)

    def by_butterflies(self, work: PointwiseWork) -> None:
        gap = self._nodes // 8
        with self.code.loop(gap) as k, self.code.loop(WIDTH, PART) as part:
            nodes = [(k + gap * quarter) * 2 + half for quarter in range(4) for half in (0, 1)]
            at_nodes = [part + node * WIDTH for node in nodes]
            slots = [part + fft.offset(k) + fft.offset(gap) * quarter for quarter in range(4)]

            def twiddles() -> Twiddles:
                self.code.forget_loads()
                return fft.twiddles_of(self._twiddles, gap, k)

            def taken(way: Way, values: Pointer, spectrum: Pointer) -> list[Vector]:
                if way == "values":
                    return [(values + at).load(PART) for at in at_nodes]
                turns = twiddles()
                z = [Complex.at(spectrum + slot) for slot in slots]
                z = _signed(butterflies.twiddled_backward(z, turns), way)
                return [half for value in z for half in value]

            def leave(vectors: Sequence[Vector], values: Pointer) -> None:
                for at, vector in zip(at_nodes, vectors, strict=True):
                    (values + at).store(vector)

            named = {"u": taken(work.source, self._values, self._spectrum)}
            if work.factor and work.takes_factor:
                named[FACTOR] = taken(work.factor, self._factor, self._factor_spectrum)
            u = self._formula(work.program, named, nodes, part)
            is_new = work.source != "values" or work.program != "u"
            if is_new and (work.keeps or work.target == "values"):
                leave(u, self._values)
            if work.factor and not work.takes_factor:
                factor = taken(work.factor, self._factor, self._factor_spectrum)
                if work.target != "values":
                    u = [value * other for value, other in zip(u, factor, strict=True)]
                elif work.factor != "values":
                    leave(factor, self._factor)
            if work.target != "values":
                z = _signed(list(map(Complex, u[0::2], u[1::2])), work.target)
                z = butterflies.twiddled_forward(z, twiddles())
                for slot, value in zip(slots, z, strict=True):
                    value.store(self._spectrum + slot)

    def _formula(
        self,
        program: Program,
        named: dict[str, list[Vector]],
        nodes: Sequence[Index],
        lane: Index | int,
    ) -> list[Vector]:
        count, results = _AT_ONCE // named["u"][0].width, list[Vector]()
        for some in (slice(first, first + count) for first in range(0, len(nodes), count)):
            rows = [self._by_node + node * self._entries for node in nodes[some]]
            together = {name: Vector.joined(vectors[some]) for name, vectors in named.items()}
            results += formulas.applied(program, together, self._numbers, rows, lane).split(count)
        return results


def _signed(z: list[Complex], way: Way) -> list[Complex]:
    """Change the sign of sines in the half of the circle that is a mirror image."""
    return [z[0], z[1], z[2].negated(), z[3].negated()] if way == "sines" else z
