"""Functions that are written down as LLVM instructions, and compiled in milliseconds.

Numba takes seconds for the same loops, and cannot know a formula or a size beforehand.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from spde_core.kernels.compiled.codegen.llvm_vectors import WIDTH, Vector, doubles, spread_value

INDEX = ir.IntType(64)
NUMBERS, INDICES = ir.DoubleType().as_pointer(), INDEX.as_pointer()
_, _PROCESSOR, _FEATURES = cpu_target.target_context.codegen().magic_tuple()
HAS_WIDE_REGISTERS = "+avx512f" in _FEATURES
PART = WIDTH if HAS_WIDE_REGISTERS else WIDTH // 2
"""A loop that holds many values at once takes so many paths at a time, to fit the registers."""
_ENGINES: list[Any] = []
"""The engines own the machine code, whose addresses callers keep."""


class Index:
    """A count or an offset, which is never negative."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def __add__(self, other: "Index | int") -> "Index":
        return Index(self.builder, self.builder.add(self.value, _whole(other)))

    def __mul__(self, other: "Index | int") -> "Index":
        return Index(self.builder, self.builder.mul(self.value, _whole(other)))

    def __floordiv__(self, other: int) -> "Index":
        return Index(self.builder, self.builder.udiv(self.value, _whole(other)))

    def plus_one_below(self, end: "Index") -> "Index":
        """Return the next number, or this one if the next would be `end`."""
        has_next = self.builder.icmp_unsigned("<", (self + 1).value, end.value)
        return self + Index(self.builder, self.builder.zext(has_next, INDEX))


class Pointer:
    """A place in an array. No bounds are checked."""

    def __init__(self, builder: Any, pointer: Any) -> None:
        self._builder, self._pointer = builder, pointer

    def __add__(self, offset: Index | int) -> "Pointer":
        return Pointer(self._builder, self._builder.gep(self._pointer, [_whole(offset)]))

    def whole(self) -> Index:
        return Index(self._builder, self._builder.load(self._pointer))

    def spread(self, width: int) -> Vector:
        """Load the one number here into every lane."""
        return Vector(
            self._builder, spread_value(self._builder, self._builder.load(self._pointer), width)
        )

    def load(self, width: int) -> Vector:
        pointer = self._builder.bitcast(self._pointer, doubles(width).as_pointer())
        return Vector(self._builder, self._builder.load(pointer, align=8))

    def store(self, vector: Vector) -> None:
        pointer = self._builder.bitcast(self._pointer, vector.value.type.as_pointer())
        self._builder.store(vector.value, pointer, align=8)


class LlvmFunction:
    def __init__(self, *argument_types: Any) -> None:
        signature = ir.FunctionType(ir.VoidType(), argument_types)
        function = ir.Function(ir.Module(), signature, "routine")
        self._builder = ir.IRBuilder(function.append_basic_block())
        self.arguments: list[Any] = [
            (Index if argument.type == INDEX else Pointer)(self._builder, argument)
            for argument in function.args
        ]

    @contextmanager
    def loop(self, end: Index | int, step: int = 1) -> Iterator[Index]:
        bounds = INDEX(0), _whole(end), INDEX(step)
        with cgutils.for_range_slice(self._builder, *bounds) as (index, _):
            yield Index(self._builder, index)

    def forget_loads(self) -> None:
        """Make later loads read memory again, so that their values free their registers."""
        self._builder.fence("acquire", targetscope="singlethread")

    def compiled(self) -> int:
        """Compile, and return the address for `numba_vectors.call` in this process."""
        self._builder.ret_void()
        with global_compiler_lock:  # LLVM is not safe in threads
            target = binding.Target.from_triple(binding.get_process_triple())
            machine = target.create_target_machine(_PROCESSOR, _FEATURES, opt=2, jit=True)
            module = binding.parse_assembly(str(self._builder.module))
            engine = binding.create_mcjit_compiler(module, machine)
            engine.finalize_object()
            _ENGINES.append(engine)
            return int(engine.get_function_address("routine"))


def _whole(number: Index | int) -> Any:
    return number.value if isinstance(number, Index) else INDEX(number)
