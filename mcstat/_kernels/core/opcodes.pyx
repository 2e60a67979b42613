"""`Op`, the row operations that arithmetic.pyx runs. opcodes.pxd lists them."""
