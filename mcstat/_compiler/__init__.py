"""Compiles users' NumPy functions to row operations, by tracing them.

Start at `calls.py`. docs/architecture.md gives the steps.
"""
