"""Evaluates formulas on long arrays in compiled code, with the very roundings of NumPy."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_eop.algebra.graph import HALF, ONE, OPERATIONS, Node, walk
from fem_eop.native.arrays import pointwise_kernel
from fem_eop.native.library import address, doubles

# As in `native/pointwise.c`.
_ADD, _MULTIPLY, _DIVIDE, _ROOT, _ABS, _SELECT, _GATED = range(7)
_NUMBER, _ARRAY, _TEMPORARY = range(3)
_CODES = {"multiply": _MULTIPLY, "divide": _DIVIDE, "abs": _ABS, "select": _SELECT, "gated": _GATED}
_BLOCK = 256
# Up to here, a few products are many times faster than the general power.
_LARGEST_PRODUCT = 32

# An operation, its result and its operands. A value is a node, or an object that stands for a part.
type _Line = tuple[int, Any, Sequence[Any]]


def whole_exponent(node: Node) -> int:
    """That of a power which is taken by products, or 0."""
    if node.operation != "power" or not (exponent := node.operands[1]).is_number:
        return 0
    is_whole = exponent.value % 1 == 0 and abs(exponent.value) <= _LARGEST_PRODUCT
    return int(exponent.value) if is_whole else 0


def _lines(node: Node) -> list[_Line]:
    """The instructions for a node. There are none for what NumPy does faster, such as exp."""
    first, lines = node.operands[0], list[_Line]()

    def then(code: int, *operands: Any) -> Any:
        lines.append((code, object(), operands))
        return lines[-1][1]

    if node.operation in _CODES:
        then(_CODES[node.operation], *node.operands)
    elif node.operation == "add":
        for term in node.operands[1:]:
            first = then(_ADD, first, term)
    elif node.operation == "power" and node.operands[1] is HALF:
        then(_ROOT, first)
    elif exponent := whole_exponent(node):
        result = then(_MULTIPLY, ONE, first) if exponent == 1 else first
        for bit in f"{abs(exponent):b}"[1:]:
            result = then(_MULTIPLY, result, result)
            result = then(_MULTIPLY, result, first) if bit == "1" else result
        if exponent < 0:
            then(_DIVIDE, ONE, result)
    return [*lines[:-1], (lines[-1][0], node, lines[-1][2])] if lines else []


class _Pass:
    """One call of the kernel, which computes `outputs` from values that are there already."""

    def __init__(self, lines: list[_Line], kept: set[Node]) -> None:
        made = {result: None for _, result, _ in lines}
        used = {x: index for index, (_, _, operands) in enumerate(lines) for x in operands}
        self.inputs, self.outputs = (
            [x for x in used if x not in made],
            [x for x in made if x in kept],
        )
        registers = {x: index for index, x in enumerate(self.inputs + self.outputs)}
        self._fixed = count = len(registers)
        code, spare = [], list[int]()
        for index, (operation, result, operands) in enumerate(lines):
            if result not in registers:
                registers[result] = spare.pop() if spare else (count := count + 1) - 1
            sources = [registers[x] for x in operands]
            code.append([operation, registers[result], *(sources * 3)[:3]])
            done = (registers[x] for x in dict.fromkeys(operands) if used[x] == index)
            spare += [register for register in done if register >= self._fixed]
        self._code = np.array(code, np.int32)
        self._kinds = np.full(count, _TEMPORARY, np.int8)
        self._places = np.maximum(np.arange(count) - self._fixed, 0).astype(np.uintp)

    def __call__(self, values: dict[Node, Any], size: int) -> None:
        arrays = [doubles(values[x]) for x in self.inputs] + [np.empty(size) for _ in self.outputs]
        self._kinds[: self._fixed] = [{1: _NUMBER, size: _ARRAY}[x.size] for x in arrays]
        self._places[: self._fixed] = list(map(address, arrays))
        scratch = np.empty((len(self._kinds) - self._fixed) * _BLOCK)
        pointwise_kernel("run")(
            len(self._code), self._code, self._kinds, self._places, size, _BLOCK, scratch
        )
        values.update(zip(self.outputs, arrays[len(self.inputs) :], strict=True))


class Fused:
    """Takes the values of `inputs` to those of `outputs`. All else must depend on a variable.

    Passes of compiled arithmetic take turns with NumPy's functions.
    """

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Node]) -> None:
        self._inputs, self._outputs = inputs, outputs
        # A node's round: even ones are compiled, and odd ones are NumPy's.
        rounds = dict.fromkeys(inputs, -1)
        steps = [node for node in walk(outputs, rounds.__contains__) if node not in rounds]
        work: dict[int, list[Any]] = {}
        for node in steps:
            lines, latest = _lines(node), max(0, *(rounds[x] for x in node.operands))
            rounds[node] = latest + (latest % 2 == bool(lines))
            work.setdefault(rounds[node], []).extend(lines or [node])
        kept = {x for node in steps for x in node.operands if rounds[x] != rounds[node]}
        kept.update(outputs)
        self._rounds = [work[k] if k % 2 else _Pass(work[k], kept) for k in sorted(work)]

    def __call__(self, inputs: Sequence[Any], size: int) -> list[Any]:
        """Each input is a number, or a flat array of this size."""
        values = {ONE: 1.0} | dict(zip(self._inputs, inputs, strict=True))
        for work in self._rounds:
            if isinstance(work, _Pass):
                work(values, size)
                continue
            with np.errstate(all="ignore"):
                for node in work:
                    values[node] = OPERATIONS[node.operation](*(values[x] for x in node.operands))
        return [values[node] for node in self._outputs]
