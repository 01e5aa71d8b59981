"""One adapter for each of the other programs that egljax is compared with.

None imports JAX, so that a peer which is timed as a whole process pays only for itself. A function
named ``prepare…`` converts its input and returns the call that measures, to be timed alone.
"""
