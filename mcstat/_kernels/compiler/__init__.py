"""The graph of a traced function, its translation to row operations, and the way back to NumPy."""

from mcstat._kernels import kernel_loader

__getattr__ = kernel_loader(__name__)
