"""Machine code for a small JAX function, to be called without JAX's runtime.

One call through that runtime costs ten times the arithmetic of a small controller's step. Here
the function's StableHLO becomes plain loops in LLVM's language, and llvmlite compiles them.
Results are XLA's up to rounding, except that subnormal numbers are not flushed to zero.
"""
