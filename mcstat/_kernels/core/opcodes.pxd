# The row operations. x, y and z are rows, and a, b and c are numbers. A truth value is 1 or 0.
# Code finds the group of an operation by comparing it with the first of each group.
cpdef enum Op:
    # Of one row
    COPY
    ABSOLUTE
    FLOOR
    RINT  # the nearest integer, and the even one at a tie
    SQRT
    CBRT
    EXP
    EXPM1
    LOG
    LOG1P
    SIN
    COS
    TANH
    ERF
    NORMAL_CDF
    NORMAL_QUANTILE
    INTERPOLATE  # linearly, in table number b

    # Of one row, by the C library, so not vectorised
    LOG2
    LOG10
    TAN
    ARCSIN
    ARCCOS
    ARCTAN
    SINH
    COSH

    # Of two rows
    ADD
    SUBTRACT
    MULTIPLY
    DIVIDE
    POWER
    EXACT_POWER  # slower, and exact on whole numbers
    FMOD  # by the C library
    COPYSIGN
    MAXIMUM  # NaN if either is, as in NumPy
    MINIMUM
    LESS
    LESS_EQUAL
    EQUAL

    # Of three rows
    WHERE  # y where x is not zero, and z elsewhere

    # Several of the above in one pass. Sums go from left to right.
    CLIP  # min(max(x, a), b)
    CLIPPED_POWER  # max(x, a) ** b
    AFFINE  # a x + c
    WEIGHTED_SUM  # a x + b y + c
    WEIGHTED_SUM_OF_THREE  # a x + b y + c z
    SCALED_PRODUCT  # a x y + c
    MULTIPLY_ADD  # a x y + b z + c
