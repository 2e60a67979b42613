"""Compiles a function of one array, for tests that compare it with NumPy."""

import numpy as np

from mcstat._compiler.compiled import compile_stage
from mcstat._compiler.effects import Watch
from mcstat._compiler.function import UserFunction
from mcstat._engine.program import Program, PythonStage
from mcstat._validation import as_real_array


def compiled(function, examples):
    """The compiled form of `function`, checked on `examples`, whose first axis is the sample."""
    user, program = UserFunction("f", function), Program()

    def call(block):
        return np.moveaxis(as_real_array("f", user(np.moveaxis(block, -1, 0))), 0, -1)

    block = np.moveaxis(examples, 0, -1)
    with np.errstate(all="ignore"):
        shape = call(block.copy()).shape[:-1]
    stage = PythonStage(call, (program.allocate(block.shape[:-1]),), program.allocate(shape))
    return compile_stage(stage, [block], {user: Watch(function)})


def evaluate(form, x):
    """The values of a compiled form on `x`, by its row operations alone, with no way back."""
    return np.moveaxis(form.evaluate(x.reshape(len(x), -1).T), -1, 0)
