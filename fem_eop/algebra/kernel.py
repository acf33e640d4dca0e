"""Evaluates formulas on arrays of points: with NumPy, or if they are long by `fused.py`."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fem_eop import _sizes
from fem_eop.algebra.fused import Fused, whole_exponent
from fem_eop.algebra.graph import HALF, OPERATIONS, Node, walk


class _Instruction(NamedTuple):
    """`spare` is a register whose array may take the result, and `freed` are those now done."""

    function: Callable[..., Any]
    sources: list[int]
    target: int
    spare: int | None
    freed: list[int]


class _Program:
    """Takes the values of `inputs` to those of `outputs`, and keeps no array longer than needed."""

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Node]) -> None:
        registers = {node: index for index, node in enumerate(inputs)}
        steps = [node for node in walk(outputs, registers.__contains__) if node not in registers]
        last_use = {operand: node for node in steps for operand in node.operands}
        temporaries = set(steps).difference(outputs)
        self._instructions = []
        for node in steps:
            function, operands = _lowered(node)
            registers[node] = len(registers)
            freed = [
                registers[x] for x in set(operands) if x in temporaries and last_use[x] is node
            ]
            spare = (
                freed[0] if freed and node.variables and isinstance(function, np.ufunc) else None
            )
            sources = [registers[operand] for operand in operands]
            self._instructions.append(
                _Instruction(function, sources, registers[node], spare, freed)
            )
        self._outputs = [registers[node] for node in outputs]

    def __call__(self, inputs: Sequence[Any]) -> list[Any]:
        values = [*inputs, *[None] * len(self._instructions)]
        with np.errstate(all="ignore"):
            for function, sources, target, spare, freed in self._instructions:
                arguments = [values[source] for source in sources]
                if spare is None:
                    values[target] = function(*arguments)
                else:
                    values[target] = function(*arguments, out=values[spare])
                for register in freed:
                    values[register] = None
        return [values[register] for register in self._outputs]


class Kernel:
    """Several formulas at once. What depends on the data alone is computed apart, by `prepare`.

    Attributes:
        variables: The variables in the formulas, in the order of their names.
        data: The data in them.
    """

    def __init__(self, formulas: Sequence[Node]) -> None:
        parts = walk(formulas, lambda node: not node.variables)
        self.variables = sorted((x for x in parts if x.operation == "variable"), key=_name)
        constants = [node for node in parts if not node.variables]
        self.data = [node for node in walk(constants) if node.operation in ("uniform", "varying")]
        self._prepare = _Program(self.data, constants)
        self._inputs, self._formulas = [*self.variables, *constants], formulas

    def prepare(self, data: Mapping[Node, Any]) -> list[Any]:
        """The parts without variables, for these values of the data."""
        return self._prepare([data[node] for node in self.data])

    def __call__(self, variables: Sequence[np.ndarray], prepared: Sequence[Any]) -> list[Any]:
        """The values, for variables that are arrays of one shape. NaN outside their domain."""
        inputs = [*variables, *prepared]
        shape = np.shape(variables[0]) if variables else ()
        is_long = len(shape) == 1 and shape[0] >= _sizes.COMPILED_FORMULAS
        if is_long and all(np.shape(x) == shape for x in variables):
            return self._fused(inputs, shape[0])
        return self._plain(inputs)

    @functools.cached_property
    def _plain(self) -> _Program:
        return _Program(self._inputs, self._formulas)

    @functools.cached_property
    def _fused(self) -> Fused:
        return Fused(self._inputs, self._formulas)


def evaluate(formulas: Sequence[Node], values: Mapping[Node, Any]) -> list[Any]:
    """The formulas, once, for these values of their data and variables."""
    kernel = Kernel(formulas)
    return kernel([values[node] for node in kernel.variables], kernel.prepare(values))


def _name(node: Node) -> Any:
    return node.value


def _lowered(node: Node) -> tuple[Callable[..., Any], Sequence[Node]]:
    """The function that computes a node, and its arguments."""
    if node.is_number:
        return functools.partial(np.float64, node.value), ()
    if node.operation == "add" and len(node.operands) > 2:
        return _total, node.operands
    if node.operation == "power" and (exponent := node.operands[1]).is_number:
        if exponent is HALF or exponent.value == 2:
            return np.sqrt if exponent is HALF else np.square, node.operands[:1]
        if whole := whole_exponent(node):
            return functools.partial(_whole_power, whole), node.operands[:1]
    return OPERATIONS[node.operation], node.operands


def _total(first: Any, *others: Any) -> Any:
    return functools.reduce(np.add, others, first)


def _whole_power(exponent: int, base: Any) -> Any:
    result = base + 0.0 if exponent == 1 else base
    for bit in f"{abs(exponent):b}"[1:]:
        result = result * result
        if bit == "1":
            result *= base
    return result if exponent > 0 else 1 / result
