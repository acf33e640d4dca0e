"""Evaluates formulas on arrays of points.

Each node becomes a few instructions. NumPy carries them out one by one, or on long arrays
`native/pointwise.c` does so in one pass through memory, with the very same roundings.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fem_eop import _sizes
from fem_eop.algebra.graph import HALF, ONE, OPERATIONS, Node, walk
from fem_eop.native.arrays import pointwise_kernel
from fem_eop.native.library import address, doubles

_FUNCTIONS = OPERATIONS | {"root": np.sqrt}
# Both as they are numbered in `native/pointwise.c`. NumPy is faster at the rest, such as exp.
_COMPILED = ("add", "multiply", "divide", "root", "abs", "select", "gated")
_NUMBER, _ARRAY, _TEMPORARY = range(3)
_BLOCK = 256
# Up to here, a few products are many times faster than the general power.
_LARGEST_PRODUCT = 32


class _Instruction(NamedTuple):
    """`result` and each operand is a node, or an object that stands for a part of one."""

    operation: str
    result: Any
    operands: Sequence[Any]


class Kernel:
    """Several formulas at once. What depends on the data alone is computed apart, by `prepare`.

    Attributes:
        variables: The variables in the formulas, in the order of their names.
        data: The data in them.
    """

    def __init__(self, formulas: Sequence[Node]) -> None:
        self._formulas = formulas
        parts = walk(formulas, lambda node: not node.variables)
        variables = [node for node in parts if node.operation == "variable"]
        self.variables = sorted(variables, key=lambda node: node.value)
        self._steps = [node for node in parts if node.variables and node.operands]
        self._constants = [node for node in parts if not node.variables]
        parts = walk(self._constants)
        self.data = [node for node in parts if node.operation in ("uniform", "varying")]
        self._numbers = {x: np.float64(x.value) for x in (ONE, *parts) if x.is_number}
        self._prepare = _Loop((node for node in parts if node.operands), set(self._constants))

    def prepare(self, data: Mapping[Node, Any]) -> list[Any]:
        """The parts without variables, for these values of the data."""
        values = self._numbers | {node: data[node] for node in self.data}
        self._prepare(values)
        return [values[node] for node in self._constants]

    def __call__(self, variables: Sequence[np.ndarray], prepared: Sequence[Any]) -> list[Any]:
        """The values, for variables that are arrays of one shape. NaN outside their domain."""
        values: dict[Any, Any] = {ONE: 1.0}
        values.update(zip(self.variables, variables, strict=True))
        values.update(zip(self._constants, prepared, strict=True))
        shape = np.shape(variables[0]) if variables else ()
        is_long = len(shape) == 1 and shape[0] >= _sizes.COMPILED_FORMULAS
        if is_long and all(np.shape(x) == shape for x in variables):
            for work in self._rounds:
                work(values, shape[0])
        else:
            self._loop(values)
        return [values[node] for node in self._formulas]

    @cached_property
    def _loop(self) -> "_Loop":
        return _Loop(self._steps, set(self._formulas))

    @cached_property
    def _rounds(self) -> list["_Loop | _Pass"]:
        """Passes of compiled arithmetic, in the even rounds, take turns with NumPy's functions."""
        rounds = dict.fromkeys([*self.variables, *self._constants], 0)
        work: dict[int, list[Node]] = {}
        for node in self._steps:
            is_numpys = _instructions(node)[0].operation not in _COMPILED
            latest = max(rounds[x] for x in node.operands)
            rounds[node] = latest if latest % 2 == is_numpys else latest + 1
            work.setdefault(rounds[node], []).append(node)
        kept = {x for node in self._steps for x in node.operands if rounds[x] != rounds[node]}
        kept.update(self._formulas, self.variables, self._constants)
        return [(_Loop if k % 2 else _Pass)(work[k], kept) for k in sorted(work)]


def evaluate(formulas: Sequence[Node], values: Mapping[Node, Any]) -> list[Any]:
    """The formulas, once, for these values of their data and variables."""
    kernel = Kernel(formulas)
    return kernel([values[node] for node in kernel.variables], kernel.prepare(values))


def _instructions(node: Node) -> list[_Instruction]:
    first, last = node.operands[0], node.operands[-1]
    lines: list[_Instruction] = []

    def then(operation: str, *operands: Any) -> Any:
        lines.append(_Instruction(operation, object(), operands))
        return lines[-1].result

    exponent = last.value if node.operation == "power" and last.is_number else 0
    if node.operation == "add":
        for term in node.operands[1:]:
            first = then("add", first, term)
    elif exponent == HALF.value:
        then("root", first)
    elif exponent % 1 == 0 and 0 < abs(exponent) <= _LARGEST_PRODUCT:
        result = then("multiply", ONE, first) if exponent == 1 else first
        for bit in f"{int(abs(exponent)):b}"[1:]:
            result = then("multiply", result, result)
            if bit == "1":
                result = then("multiply", result, first)
        if exponent < 0:
            then("divide", ONE, result)
    else:
        return [_Instruction(node.operation, node, node.operands)]
    return [*lines[:-1], lines[-1]._replace(result=node)]


class _Loop:
    """Adds the values of `nodes` by NumPy. Those not `kept` are dropped after their last use."""

    def __init__(self, nodes: Iterable[Node], kept: set[Node]) -> None:
        lines = [line for node in nodes for line in _instructions(node)]
        last_use = {x: line.result for line in lines for x in line.operands if x not in kept}
        self._lines = [
            (_FUNCTIONS[name], result, operands, {x for x in operands if last_use.get(x) is result})
            for name, result, operands in lines
        ]

    def __call__(self, values: dict[Any, Any], size: int = 0) -> None:
        with np.errstate(all="ignore"):
            for function, result, operands, done in self._lines:
                values[result] = function(*[values[x] for x in operands])
                for x in done:
                    del values[x]


class _Pass:
    """Adds the values of those `nodes` that are `kept`, by one call of the compiled kernel."""

    def __init__(self, nodes: Iterable[Node], kept: set[Node]) -> None:
        lines = [line for node in nodes for line in _instructions(node)]
        made = dict.fromkeys(line.result for line in lines)
        last_use = {x: line.result for line in lines for x in line.operands}
        self._inputs = [x for x in last_use if x not in made]
        self._outputs = [x for x in made if x in kept]
        registers = {x: index for index, x in enumerate(self._inputs + self._outputs)}
        self._fixed = count = len(registers)
        code, spare = [], list[int]()
        for operation, result, operands in lines:
            if result not in registers and spare:
                registers[result] = spare.pop()
            elif result not in registers:
                registers[result] = count
                count += 1
            sources = [registers[x] for x in operands]
            code.append([_COMPILED.index(operation), registers[result], *(sources * 3)[:3]])
            done = (registers[x] for x in dict.fromkeys(operands) if last_use[x] is result)
            spare += [register for register in done if register >= self._fixed]
        self._code = np.array(code, np.int32)
        self._kinds = np.full(count, _TEMPORARY, np.int8)
        self._places = np.maximum(np.arange(count) - self._fixed, 0).astype(np.uintp)

    def __call__(self, values: dict[Any, Any], size: int) -> None:
        outputs = {x: np.empty(size) for x in self._outputs}
        arrays = [*(doubles(values[x]) for x in self._inputs), *outputs.values()]
        self._kinds[: self._fixed] = [{1: _NUMBER, size: _ARRAY}[x.size] for x in arrays]
        self._places[: self._fixed] = list(map(address, arrays))
        scratch = np.empty((len(self._kinds) - self._fixed) * _BLOCK)
        pointwise_kernel("run")(
            len(self._code), self._code, self._kinds, self._places, size, _BLOCK, scratch
        )
        values.update(outputs)
