"""A compiler from a traced function of one object to vector code for a CPU, by way of LLVM.

XLA is made for large arrays. A fit is thousands of operations on scalars and on arrays of a few
vectors, for which these loops are quicker, and are compiled sooner.
"""


class Unsupported(Exception):
    """The generator's refusal of a function, which names the operation that it has no rule for."""
