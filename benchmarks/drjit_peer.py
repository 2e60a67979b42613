"""The CEV call in Dr.Jit, on one thread.

Dr.Jit needs LLVM's shared library. If it does not find one, name it in DRJIT_LIBLLVM_PATH. Version
19 works, and 15 aborts.
"""

import math

import drjit as dr
from drjit.llvm import PCG32, Float64, UInt32


def cev_call(volatility: float, beta: float, n_steps: int, n_paths: int, seed: int) -> float:
    """Euler steps in one kernel, which Dr.Jit compiles on the first call and then keeps."""
    dr.set_thread_count(1)
    dt, generator = 1 / n_steps, PCG32(n_paths)
    generator.seed(
        dr.opaque(dr.llvm.UInt64, seed) + dr.arange(dr.llvm.UInt64, n_paths) * 2654435761
    )

    def step(k: UInt32, x: Float64, generator: PCG32) -> tuple[UInt32, Float64, PCG32]:
        shock = volatility * dr.power(dr.maximum(x, 0), beta) * math.sqrt(dt)
        return k + 1, x + 0.05 * x * dt + shock * generator.next_float64_normal(), generator

    start = dr.zeros(UInt32, n_paths), dr.full(Float64, 100, n_paths), generator
    _, last, _ = dr.while_loop(start, lambda k, *_: k < n_steps, step)
    return math.exp(-0.05) * dr.mean(dr.maximum(last - 100, 0))[0]
