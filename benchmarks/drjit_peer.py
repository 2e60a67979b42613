"""The CEV call in Dr.Jit, on one thread.

Dr.Jit needs LLVM's shared library. If it does not find one, name it in DRJIT_LIBLLVM_PATH. Version
19 works, and 15 aborts.
"""

import math

import drjit as dr
from drjit.llvm import PCG32, Float64, UInt32, UInt64


def cev_call(volatility: float, beta: float, n_steps: int, n_paths: int, seed: int) -> float:
    """Euler steps in one kernel, which Dr.Jit compiles on the first call and then keeps.

    This was the fastest of the forms tried: a loop, with normals in pairs by Box and Muller.
    """
    dr.set_thread_count(1)
    dt, generator = 1 / n_steps, PCG32(n_paths, initstate=dr.opaque(UInt64, seed))

    def step(x: Float64, normal: Float64) -> Float64:
        positive = dr.maximum(x, 0)
        power = dr.sqrt(positive) if beta == 0.5 else dr.exp2(beta * dr.log2(positive))
        return x + 0.05 * dt * x + volatility * math.sqrt(dt) * power * normal

    def two_steps(k: UInt32, x: Float64, generator: PCG32) -> tuple[UInt32, Float64, PCG32]:
        radius = dr.sqrt(-2 * dr.log(1 - generator.next_float64()))
        sine, cosine = dr.sincos(2 * math.pi * generator.next_float64())
        return k + 2, step(step(x, radius * sine), radius * cosine), generator

    start = dr.zeros(UInt32, n_paths), dr.full(Float64, 100, n_paths), generator
    _, last, _ = dr.while_loop(start, lambda k, *_: k < n_steps, two_steps)
    return math.exp(-0.05) * dr.mean(dr.maximum(last - 100, 0))[0]
