"""What a function's compiled code does, apart from how its text is laid out, and what it names."""

import dis
from bisect import bisect_left
from collections.abc import Iterator
from itertools import takewhile
from types import CodeType
from typing import Any, NamedTuple

# Python adds these according to the lines of the text, or to where its imports stand.
_OF_THE_LAYOUT = {"NOP", "EXTENDED_ARG", "PUSH_NULL"}
_LOADS_OF_AN_ATTRIBUTE = {"LOAD_ATTR", "LOAD_METHOD"}
_LOADS_OF_A_GLOBAL = {"LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"}
_JUMPS = {*dis.hasjrel, *dis.hasjabs}


class Import(NamedTuple):
    """An `import` statement within a function, as the arguments of `__import__`."""

    module: str
    names: tuple[str, ...]
    level: int


def instructions(code: CodeType) -> list[tuple[str, Any]]:
    """List the code's signature, its operations with their operands, and its `try` blocks.

    The file, the line numbers and the docstring are left out.
    """
    operations = _operations(code)
    offsets = [operation.offset for operation in operations]
    count = code.co_argcount + code.co_kwonlyargcount
    listed: list[tuple[str, Any]] = [
        ("arguments", (code.co_posonlyargcount, code.co_argcount, code.co_varnames[:count])),
        ("stars", code.co_flags & 0b1100),  # whether it has *args and **kwargs
    ]
    for operation in operations:
        name, operand = operation.opname, operation.argval
        if name in _LOADS_OF_AN_ATTRIBUTE:
            name = "LOAD_ATTR"
        elif operation.opcode in _JUMPS:
            operand = bisect_left(offsets, operand)
        elif operation.opcode in dis.hasconst:  # `dis` does not resolve those of keywords
            operand = code.co_consts[operation.arg or 0]
        elif operation.opcode in dis.hascompare:
            operand = operation.arg
        listed.append((name, operand))
    for block in vars(dis.Bytecode(code))["exception_entries"]:
        places = [bisect_left(offsets, offset) for offset in (block.start, block.end, block.target)]
        listed.append(("try", tuple(places)))
    return listed


def globals_named(code: CodeType) -> list[tuple[str, ...]]:
    """List each global that the code reads, followed by the attributes that it takes of it."""
    chains = []
    for operations in map(_operations, _with_inner_code(code)):
        for place, operation in enumerate(operations):
            if operation.opname in _LOADS_OF_A_GLOBAL:
                following = (operations[i] for i in range(place + 1, len(operations)))
                taken = takewhile(lambda later: later.opname in _LOADS_OF_AN_ATTRIBUTE, following)
                chains.append((operation.argval, *(later.argval for later in taken)))
    return list(dict.fromkeys(chains))


def attributes_named(code: CodeType) -> set[str]:
    """Return the names of all the attributes that the code reads."""
    operations = (step for inner in _with_inner_code(code) for step in _operations(inner))
    loads = _LOADS_OF_AN_ATTRIBUTE | {"LOAD_SUPER_ATTR"}
    return {step.argval for step in operations if step.opname in loads}


def imports_within(code: CodeType) -> list[Import]:
    """List the `import` statements that the code runs when it is called."""
    imports = []
    for operations in map(_operations, _with_inner_code(code)):
        for place, operation in enumerate(operations):
            if operation.opname == "IMPORT_NAME":
                level, names = (earlier.argval for earlier in operations[place - 2 : place])
                imports.append(Import(operation.argval, names or (), level))
    return list(dict.fromkeys(imports))


def _operations(code: CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname not in _OF_THE_LAYOUT]


def _with_inner_code(code: CodeType) -> Iterator[CodeType]:
    """Yield the code, and that of the functions and comprehensions within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner_code(constant)
