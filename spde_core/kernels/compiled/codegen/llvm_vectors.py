"""Arithmetic on several values at once, written down as LLVM instructions.

A `Vector` stands for the value that the instructions so far will have.
"""

import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir

WIDTH = 8


class Vector:
    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value, self.width = builder, value, value.type.count

    @classmethod
    def joined(cls, parts: Sequence["Vector"]) -> "Vector":
        """Join vectors end to end. Their number must be a power of two."""
        if len(parts) == 1:
            return parts[0]
        first, second = cls.joined(parts[: len(parts) // 2]), cls.joined(parts[len(parts) // 2 :])
        return first._lanes(range(2 * first.width), second)

    def split(self, count: int) -> list["Vector"]:
        size = self.width // count
        return [self._lanes(range(at, at + size), self) for at in range(0, self.width, size)]

    def _lanes(self, lanes: range, following: "Vector") -> "Vector":
        mask = ir.VectorType(ir.IntType(32), len(lanes))(list(lanes))
        return Vector(self.builder, self.builder.shuffle_vector(self.value, following.value, mask))

    def like(self, other: "Vector | float") -> "Vector":
        if isinstance(other, Vector):
            return other
        return Vector(self.builder, self.value.type([float(other)] * self.width))

    def _apply(self, instruction: str, other: "Vector | float") -> "Vector":
        value = getattr(self.builder, instruction)(self.value, self.like(other).value)
        return Vector(self.builder, value)

    def __add__(self, other: "Vector | float") -> "Vector":
        return self._apply("fadd", other)

    def __sub__(self, other: "Vector | float") -> "Vector":
        return self._apply("fsub", other)

    def __mul__(self, other: "Vector | float") -> "Vector":
        return self._apply("fmul", other)

    def __truediv__(self, other: "Vector | float") -> "Vector":
        return self._apply("fdiv", other)

    def __neg__(self) -> "Vector":
        return Vector(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> "Vector":
        return self.call("fabs")

    def call(self, name: str, *others: "Vector | float") -> "Vector":
        """Call one of LLVM's own functions."""
        module, name = self.builder.module, f"llvm.{name}.v{self.width}f64"
        signature = ir.FunctionType(self.value.type, [self.value.type] * (1 + len(others)))
        function = module.globals.get(name) or ir.Function(module, signature, name)
        values = [self.value, *(self.like(other).value for other in others)]
        return Vector(self.builder, self.builder.call(function, values))

    def times_plus(self, factor: "Vector | float", term: "Vector | float") -> "Vector":
        return self.call("fmuladd", factor, term)

    def compared(self, comparison: str, other: "Vector | float") -> Any:
        """Compare by lane. NaN gives false, except with `uno`, which is true just there."""
        return self.builder.fcmp_ordered(comparison, self.value, self.like(other).value)

    def unless(self, condition: Any, other: "Vector | float") -> "Vector":
        chosen = self.builder.select(condition, self.like(other).value, self.value)
        return Vector(self.builder, chosen)

    def undefined_with(self, *others: "Vector") -> "Vector":
        return self.unless(others[0].compared("uno", others[-1]), math.nan)

    def clipped(self, low: float, high: float) -> "Vector":
        raised = self.unless(self.compared("<", low), low)
        return raised.unless(raised.compared(">", high), high)

    def bits(self, instruction: str, other: "Vector | int") -> "Vector":
        """Apply an integer operation to the bits."""
        builder, integers = self.builder, ir.VectorType(ir.IntType(64), self.width)
        theirs = (
            builder.bitcast(other.value, integers)
            if isinstance(other, Vector)
            else integers([other] * self.width)
        )
        result = getattr(builder, instruction)(builder.bitcast(self.value, integers), theirs)
        return Vector(builder, builder.bitcast(result, self.value.type))


def doubles(width: int = WIDTH) -> Any:
    return ir.VectorType(ir.DoubleType(), width)


def spread_value(builder: Any, number: Any, width: int = WIDTH) -> Any:
    first = builder.insert_element(doubles(width)(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), width)(None))
