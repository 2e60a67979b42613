"""The record of what a function does to one sample."""

import weakref
from typing import NamedTuple, NoReturn

import numpy as np
from scipy import special

from mcstat._compiler.refusal import Refusal, Untraceable
from mcstat._kernels.compiler.graph import Graph
from mcstat._kernels.core.opcodes import Op
from mcstat._typing import FloatArray, IntArray

MAX_NODES = 2**18  # the inputs, constants and operations of one trace
MAX_NUMBERS = 2**22  # in the tables and large matrices of one trace

# The operations that are exactly one of NumPy's or SciPy's.
UFUNC_OF: dict[int, np.ufunc] = {
    Op.ABSOLUTE: np.absolute,
    Op.FLOOR: np.floor,
    Op.RINT: np.rint,
    Op.SQRT: np.sqrt,
    Op.CBRT: np.cbrt,
    Op.EXP: np.exp,
    Op.EXPM1: np.expm1,
    Op.LOG: np.log,
    Op.LOG1P: np.log1p,
    Op.SIN: np.sin,
    Op.COS: np.cos,
    Op.TANH: np.tanh,
    Op.ERF: special.erf,
    Op.NORMAL_CDF: special.ndtr,
    Op.NORMAL_QUANTILE: special.ndtri,
    Op.LOG2: np.log2,
    Op.LOG10: np.log10,
    Op.TAN: np.tan,
    Op.ARCSIN: np.arcsin,
    Op.ARCCOS: np.arccos,
    Op.ARCTAN: np.arctan,
    Op.SINH: np.sinh,
    Op.COSH: np.cosh,
    Op.ADD: np.add,
    Op.SUBTRACT: np.subtract,
    Op.MULTIPLY: np.multiply,
    Op.DIVIDE: np.divide,
    Op.POWER: np.power,
    Op.FMOD: np.fmod,
    Op.COPYSIGN: np.copysign,
    Op.MAXIMUM: np.maximum,
    Op.MINIMUM: np.minimum,
    Op.LESS: np.less,
    Op.LESS_EQUAL: np.less_equal,
    Op.EQUAL: np.equal,
}


class Table(NamedTuple):
    """The arguments of ``np.interp`` after the first."""

    nodes: FloatArray
    values: FloatArray
    left: float
    right: float


class MatrixProduct(NamedTuple):
    """``outputs = inputs @ matrix.T``, for a matrix that is too large to spell out in the graph."""

    matrix: FloatArray
    inputs: IntArray
    outputs: IntArray


class Trace:
    """A graph, and what goes with it. Its arrays claim to have `n_samples` samples."""

    def __init__(self, n_samples: int) -> None:
        self.n_samples = n_samples
        self.graph = Graph(self._evaluate, MAX_NODES, self._refuse_nodes)
        self.tables: list[Table] = []
        self.products: list[MatrixProduct] = []
        self.guards: list[IntArray] = []  # NumPy takes over a tile in which one is not finite.
        # The terms and the results of the sums in matrix products, whose order in NumPy is unknown
        self.unordered_sums: list[tuple[IntArray, IntArray]] = []
        self.n_numbers = 0
        self.n_count_reads = 0  # how often an array was asked for its number of samples
        # The first refusal. It stands even if the user's code or NumPy's catches it.
        self.refused: Untraceable | None = None
        self._frozen: list[IntArray] = []
        self._table_numbers: dict[bytes, int] = {}
        # Set by `replace`. The next operation must then call `check`.
        self.replaced: tuple[weakref.ref, weakref.ref] | None = None

    def refuse(self, reason: str, remedy: str = "") -> NoReturn:
        self.refused = self.refused or Untraceable(Refusal(reason, remedy))
        raise self.refused

    def replace(self, array: np.ndarray, stand_in: object) -> None:
        """Note that a traced array is about to take over the only name of a plain one."""
        self.check()
        # Whatever is computed from it by another name now differs between samples, and is refused.
        array.flat[: array.size // 2], array.flat[array.size // 2 :] = 0, 1
        self.replaced = weakref.ref(array), weakref.ref(stand_in)

    def check(self) -> None:
        """Raise a refusal that was caught, or one for a replaced array that is still in use."""
        if self.refused:
            raise self.refused
        if self.replaced:
            (array, stand_in), self.replaced = self.replaced, None
            if array() is not None or stand_in() is None:
                self.refuse(
                    "it writes its samples into a plain array that it also uses by another name",
                    "Make that array with np.zeros_like(x).",
                )

    def freeze(self, *arrays: IntArray) -> None:
        """Forbid assignment to these nodes. NumPy's arrays may share memory or not, by layout."""
        self._frozen += map(_owner, arrays)

    def check_writable(self, nodes: IntArray) -> None:
        if self._frozen and any(each is _owner(nodes) for each in self._frozen):
            self.refuse(
                "it assigns to an array, or to a reshaped form of it, that may share its memory",
                "Assign to a copy.",
            )

    def close(self) -> None:
        """Free the graph now. It refers back to the trace, so it would wait for the collector."""
        del self.graph, self.refused, self.tables, self.products, self._table_numbers

    def check_size(self, n_nodes: int) -> None:
        """Refuse an array that cannot fit in the graph, before it takes any memory."""
        if n_nodes > MAX_NODES:
            self._refuse_nodes()

    def add_table(self, table: Table) -> int:
        """The number of `table` among `tables`. A loop that uses one table adds it once."""
        key = np.concatenate(table, axis=None).tobytes()
        if key not in self._table_numbers:
            self._count_numbers(2 * len(table.nodes))
            self._table_numbers[key] = len(self.tables)
            self.tables.append(table)
        return self._table_numbers[key]

    def add_product(self, matrix: FloatArray, nodes: IntArray) -> IntArray:
        """The nodes of ``nodes @ matrix.T``."""
        self._count_numbers(matrix.size)
        inputs = self.graph.in_rows(nodes, False)
        outputs = self.graph.inputs((*nodes.shape[:-1], len(matrix)))
        self.products.append(MatrixProduct(matrix, inputs, outputs))
        self.guards.append(inputs)  # The kernel skips zeros, where NumPy would spread a NaN.
        fraction = self.graph.constant((matrix % 1).max())  # 0 if the matrix is whole
        self.unordered_sums.append((np.append(inputs, fraction), outputs))
        return outputs

    def fingerprint(self) -> list[bytes]:
        """Equal for two traces of the same operations."""
        matrices = [part.tobytes() for product in self.products for part in product]
        return [self.graph.to_bytes(), *self._table_numbers, *matrices]

    def _count_numbers(self, count: int) -> None:
        self.n_numbers += count
        if self.n_numbers > MAX_NUMBERS:
            self.refuse(f"its tables and matrices hold more than {MAX_NUMBERS:,} numbers")

    def _refuse_nodes(self) -> NoReturn:
        self.refuse(
            f"it takes more than {MAX_NODES:,} operations and inputs for one sample",
            "Use fewer dates or assets, or shorter loops.",
        )

    def _evaluate(self, op: int, *numbers: float) -> float:
        if op == Op.INTERPOLATE:
            return float(np.interp(numbers[0], *self.tables[int(numbers[1])]))
        return float(UFUNC_OF[op](*numbers))


def _owner(array: IntArray) -> IntArray:
    return array if array.base is None else array.base
