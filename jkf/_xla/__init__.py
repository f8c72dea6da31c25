"""Everything that exists only to make XLA produce fast code. Nothing here changes a result.

XLA:CPU compiles a whole loop into one kernel ("fuses" it) only if the loop's body holds no dot
product, LAPACK call, scatter or sort. A small filter runs many times faster when it is fused, so
the code here offers ways around those four operations, in derivatives too.
"""
