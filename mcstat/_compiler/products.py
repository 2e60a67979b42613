"""Matrix products of traced arrays, all as cases of ``np.einsum``."""

import functools
import math
import string
from typing import Any

import numpy as np

from mcstat._compiler.array import (
    FLOAT,
    Traced,
    as_constant,
    check_dtype,
    first_traced,
    one_sample,
    rule_for,
)

# A constant matrix with more entries goes to the kernel for matrix products, which keeps its sums
# in registers. A smaller one is spelled out, and fuses with what is around it.
_MAX_SPELLED_OUT_ENTRIES = 64


@rule_for(np.einsum)
def einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Traced:
    """Multiply the operands on all of their axes, and sum over those that the result lacks."""
    if not isinstance(subscripts, str):
        raise TypeError
    trace = first_traced(operands).trace
    arrays = [each if type(each) is Traced else as_constant(trace, each) for each in operands]
    dtype = check_dtype(trace, np.result_type(*(each.dtype for each in arrays)))
    terms, kept = _parse(subscripts, [each.ndim for each in arrays])
    if any(len(set(term)) < len(term) for term in terms):
        raise TypeError
    summed = "".join(sorted(set("".join(terms)) - set(kept)))
    for k, array in enumerate(arrays):
        if type(array) is np.ndarray and trace.n_samples in array.shape:
            # A constant that was repeated for each sample
            first, axis = one_sample(trace, array)
            if terms[k][axis] not in "".join(terms[:k] + terms[k + 1 :]):
                raise TypeError
            array, terms[k] = first.squeeze(axis), terms[k].replace(terms[k][axis], "")
        arrays[k] = array.astype(dtype, copy=False)
    if len(arrays) == 2 and len(summed) == 1:
        for k in (0, 1):
            if product := _large_product(arrays[k], terms[k], arrays[1 - k], terms[1 - k], summed):
                return _aligned(*product, kept)
    factors = [_aligned(*pair, kept + summed) for pair in zip(arrays, terms, strict=True)]
    entries = functools.reduce(np.multiply, factors)
    if not summed:
        return entries
    total = np.add.reduce(entries, tuple(range(len(kept), len(kept + summed))), dtype)
    trace.unordered_sums.append((entries.nodes, total.nodes))
    return total


def _parse(subscripts: str, ndims: list[int]) -> tuple[list[str], str]:
    """The letters of each operand and of the result, with spare letters for ellipses."""
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    spare = "".join(letter for letter in string.ascii_letters if letter not in subscripts)
    terms = inputs.split(",")
    widths = [ndim - len(term.replace("...", "")) for term, ndim in zip(terms, ndims, strict=True)]
    most = max(widths)
    if not arrow:
        output = "..." + "".join(sorted(c for c in inputs if c.isalpha() and inputs.count(c) == 1))
    pairs = zip(terms, widths, strict=True)
    named = [term.replace("...", spare[most - width : most]) for term, width in pairs]
    return named, output.replace("...", spare[:most])


def _aligned(array: Any, term: str, letters: str) -> Any:
    """`array`, whose axes are called `term`, with an axis for each of `letters` in their order."""
    order = sorted(range(len(term)), key=lambda k: letters.index(term[k]))
    if order != sorted(order):
        array = array.transpose(order)
    return array[tuple(slice(None) if letter in term else None for letter in letters)]


def _large_product(
    x: Any, term: str, matrix: Any, matrix_term: str, summed: str
) -> tuple[Traced, str] | None:
    """`x` times a large constant `matrix`, and the letters of its axes. None for any other pair."""
    if type(matrix) is Traced or matrix.ndim != 2 or matrix.size <= _MAX_SPELLED_OUT_ENTRIES:
        return None
    if set(term) & set(matrix_term) != {summed} or not np.isfinite(matrix).all():
        return None
    others, new = term.replace(summed, ""), matrix_term.replace(summed, "")
    x, matrix = _aligned(x, term, others + summed), _aligned(matrix, matrix_term, new + summed)
    if x.axis == -1 or x.nodes.shape[-1] != matrix.shape[1] or x.dtype != FLOAT:
        return None
    x.trace.check_size(math.prod(x.nodes.shape[:-1]) * len(matrix))
    nodes = x.trace.add_product(np.array(matrix, FLOAT, order="C"), x.nodes)
    return x.with_nodes(nodes), others + new


@rule_for(np.matmul)
def _matmul(x: Any, y: Any) -> Traced:
    left, right = ("...ij" if np.ndim(x) > 1 else "j"), ("...jk" if np.ndim(y) > 1 else "j")
    return einsum(f"{left},{right}->...{'i' * ('i' in left)}{'k' * ('k' in right)}", x, y)


@rule_for(np.dot)
def _dot(x: Any, y: Any) -> Traced:
    if np.ndim(y) > 2:
        raise TypeError
    return _matmul(x, y) if np.ndim(x) and np.ndim(y) else np.multiply(x, y)


@rule_for(np.inner)
def _inner(x: Any, y: Any) -> Traced:
    return _dot(x, np.transpose(y))


@rule_for(np.outer)
def _outer(x: Any, y: Any) -> Traced:
    return einsum("i,j", np.ravel(x), np.ravel(y))
