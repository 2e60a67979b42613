"""Compiles users' NumPy functions to row operations, by tracing them.

Start at `calls.py`. docs/architecture.md gives the steps.
"""

# Importing these registers what a traced array can do.
from mcstat._compiler import array_functions, products, ufuncs  # noqa: F401
