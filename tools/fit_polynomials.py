"""Fit the polynomials behind the vector maths, and write them and the logarithm's table.

Run ``python tools/fit_polynomials.py`` (it needs mpmath). Each polynomial interpolates its function
at Chebyshev nodes in 60-digit arithmetic, which is within a small factor of the minimax fit.
So does the one rational function.
"""

import textwrap
from pathlib import Path

import mpmath as mp

KERNELS = Path(__file__).parents[1] / "mcstat" / "_kernels" / "core"
NOTICE = "Written by tools/fit_polynomials.py. Change that script, not this file."
mp.mp.dps = 60


def exp_remainder(r):
    return mp.hyp1f1(1, 3, r) / 2


def exp_of_eighth(x):
    return mp.exp(x / 8)


def log_remainder(z):
    s = mp.sqrt(z)
    return (2 * mp.atanh(s) / s - 2) / z


def central_quantile(w):
    x = mp.sqrt(-mp.expm1(-w))
    return mp.sqrt(2) * mp.erfinv(x) / x


def tail_quantile(log_w):
    w = mp.exp(log_w)
    log_tail = -w - mp.log(2 * (1 + mp.sqrt(-mp.expm1(-w))))
    return mp.findroot(lambda z: mp.log(mp.ncdf(-z)) - log_tail, mp.sqrt(2 * w)) / mp.sqrt(w)


def scaled_normal_tail(t):
    x = 5 / t - 5
    return mp.ncdf(-x) * mp.exp(x**2 / 2) / t


def sine_ratio(x):
    return mp.pi * mp.sincpi(mp.sqrt(x))


def cosine(x):
    return mp.cospi(mp.sqrt(x))


def log2_ratio(z):
    s = mp.sqrt(z)
    return 2 * mp.atanh(s) / s / mp.ln2


def exp2_ratio(z):
    r = mp.sqrt(z)
    return mp.tanh(r * mp.ln2 / 2) / r


def sine_remainder(z):
    return -mp.hyp1f2(1, 2, 2.5, -z / 4) / 6


def cosine_remainder(z):
    return -mp.hyp1f2(1, 1.5, 2, -z / 4) / 2


def erf_exponent(t):
    x = 4 * t / (1 - t)
    return -mp.log(mp.erfc(x)) / x - x


def rough_cube_root(x):
    return mp.cbrt(x)


# function, what it is, interval, the centre of the expansion, degree, and perhaps chains
FITS = [
    (exp_remainder, "(exp(x) - 1 - x) / x^2", (-0.3466, 0.3466), 0, 9),
    (exp_of_eighth, "exp(x / 8)", (-2, 2), 0, 10),
    (log_remainder, "(2 atanh(s) / s - 2) / x, where x = s^2", (0, 0.02944), 0, 6),
    (central_quantile, "quantile(u) / (2u - 1), where x = -log(4u(1 - u))", (0, 6.25), 3.125, 21),
    (tail_quantile, "|quantile(u)| / sqrt(w), where x = log(w)", (1.83, 6.62), 4.25, 36),
    (scaled_normal_tail, "cdf(-z) exp(z^2 / 2) / x, where x = 5 / (5 + z)", (0.11, 1), 0.5, 19),
    (sine_ratio, "sin(pi t) / t, where x = t^2", (0, 0.25), 0, 7),
    (cosine, "cos(pi t), where x = t^2", (0, 0.25), 0, 8),
    (log2_ratio, "log2((1 + s) / (1 - s)) / s, where x = s^2", (0, 0.02944), 0, 6, 1),
    (sine_remainder, "(sin(r) - r) / r^3, where x = r^2", (0, 0.617), 0, 5),
    (cosine_remainder, "(cos(r) - 1) / r^2, where x = r^2", (0, 0.617), 0, 6),
    (erf_exponent, "-log(erfc(z)) / z - z, where x = z / (4 + z)", (0, 0.53), 0, 19),
    (rough_cube_root, "x^(1/3)", (0.707, 1.415), 0, 5),
]


def horner(name, coefficients, variable):
    yield f"    cdef double {name} = {coefficients[-1]!r}"
    for term in reversed(coefficients[:-1]):
        yield f"    {name} = {name} * {variable} {'-' if term < 0 else '+'} {abs(term)!r}"


def as_cython(function, meaning, interval, centre, degree, n_chains=2):
    """One inline function. Its even and odd terms form two chains that the CPU can overlap.

    One chain saves a product, which is faster in a loop that does nothing else.
    """
    low, high = interval
    fit, error = mp.chebyfit(
        lambda x: function(x + centre), [low - centre, high - centre], degree + 1, error=True
    )
    coefficients = [float(c) for c in reversed(fit)]
    lines = [
        f"cdef inline double {function.__name__}(double x) noexcept nogil:",
        f"    # {meaning}, on [{low}, {high}]. Fit error {float(error):.0e}.",
    ]
    if centre:
        lines.append(f"    x -= {centre}")
    if n_chains == 1:
        return "\n".join([*lines, *horner("total", coefficients, "x"), "    return total"])
    lines.append("    cdef double square = x * x")
    lines += horner("even", coefficients[0::2], "square")
    lines += horner("odd", coefficients[1::2], "square")
    return "\n".join([*lines, "    return even + odd * x"])


def exp2_as_cython():
    """2^x = (q + p) / (q - p), where p is odd and of degree 5, and q is even and of degree 4."""
    squares = [(1 + mp.cospi(mp.mpf(2 * j + 1) / 10)) / 8 for j in range(5)]
    nodes = [(z, exp2_ratio(z)) for z in squares]
    p0, p1, p2, q0, q1 = mp.lu_solve(
        [[1, z, z**2, -ratio, -ratio * z] for z, ratio in nodes],
        [ratio * z**2 for z, ratio in nodes],
    )

    def fit(x):
        p, q = x * (p0 + p1 * x**2 + p2 * x**4), q0 + q1 * x**2 + x**4
        return (q + p) / (q - p)

    error = max(abs(fit(x) - 2**x) for x in mp.linspace(-0.5, 0.5, 201))
    p0, p1, p2, q0, q1 = map(float, (p0, p1, p2, q0, q1))
    return f"""\
cdef inline double half_exp2(double x) noexcept nogil:
    # 2^x / 2, on [-0.5, 0.5]. Fit error {float(error):.0e}.
    cdef double square = x * x
    cdef double odd = {p2!r} * square + {p1!r}
    odd = (odd * square + {p0!r}) * x
    cdef double even = (square + {q1!r}) * square + {q0!r}
    return 0.5 + odd / (even - odd)"""


def log_table():
    """The C arrays behind AVX-512's logarithm, for sixteen cells of the mantissa."""
    # The last factor is one half, so that a logarithm near zero keeps its relative accuracy.
    factors = [32 / (33 + 2 * cell) for cell in range(15)] + [0.5]
    series = mp.chebyfit(lambda r: mp.hyp2f1(1, 2, 3, r) / 2, [-1 / 32, 1 / 32], 8)
    arrays = {
        "log_factors": ("Each takes its cell to near one.", factors),
        "factor_logs": ("Their logarithms.", map(mp.log, factors)),
        "log_series": ("(-log(1 - r) - r) / r^2, on [-1/32, 1/32].", reversed(series)),
    }
    for name, (meaning, values) in arrays.items():
        numbers = textwrap.fill(", ".join(repr(float(value)) for value in values), 96)
        body = textwrap.indent(numbers, "    ")
        yield f"/* {meaning} */\nstatic const double mcstat_{name}[] = {{\n{body}}};"


if __name__ == "__main__":
    functions = [f"# {NOTICE}", *(as_cython(*fit) for fit in FITS), exp2_as_cython()]
    (KERNELS / "polynomials.pxd").write_text("\n\n\n".join(functions) + "\n")
    (KERNELS / "log_table.h").write_text("\n\n".join([f"/* {NOTICE} */", *log_table()]) + "\n")
