"""Pieces that the schemes of several models share."""

import numpy as np
from numpy.typing import ArrayLike

from mcstat._engine.program import Program, spread
from mcstat._kernels.core import arithmetic
from mcstat._kernels.core.opcodes import Op
from mcstat._kernels.models import gbm
from mcstat._typing import Rows


def allocate_after(program: Program, start: Rows, n_steps: int) -> Rows:
    """The rows (n_steps + 1, ...) of a quantity at every node: `start`, and then new rows."""
    return np.concatenate([start[None], program.allocate((n_steps, *start.shape))])


def emit_recurrence(
    program: Program,
    start: Rows,
    moves: tuple[ArrayLike, Rows],
    offset: ArrayLike = 0,
    *,
    decay: ArrayLike = 1,
) -> Rows:
    """The linear recurrence ``x[k+1] = decay[k] x[k] + b[k] y[k] + offset[k]``, from `start`.

    `moves` is (b, y), with rows y of shape (n_steps, n), to which the numbers broadcast. The result
    is x, of shape (n_steps + 1, n).
    """
    shocks, rows = moves
    values = allocate_after(program, start, len(rows))
    operands = values[:-1], rows
    program.append(
        arithmetic.Operations(Op.WEIGHTED_SUM, values[1:], operands, decay, shocks, offset)
    )
    return values


def emit_growth(
    program: Program,
    start: Rows,
    moves: tuple[ArrayLike, Rows],
    drifts: ArrayLike,
    scheme: str = "exact",
) -> Rows:
    """The geometric recurrence ``x[k+1] = x[k] exp(drifts[k] + b[k] y[k])``, from `start`.

    `moves` and the shapes are as in `emit_recurrence`. A `scheme` of "euler" or "milstein" replaces
    the exponential by that scheme's factor, which `GBM` gives.
    """
    shocks, rows = moves
    values = allocate_after(program, start, len(rows))
    drifts, shocks = spread(drifts, rows.shape), spread(shocks, rows.shape)
    program.append(gbm.GbmSteps(rows, drifts, shocks, scheme, values), cost=rows.size)
    return values
