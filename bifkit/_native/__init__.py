"""Machine code for the CPU, through LLVM, for work that is a chain of small steps.

XLA takes seconds to compile such a chain, and again for each model. So a `kernel` is a Python
function that is run once on symbols, as JAX does, but on scalars, loops and mutable arrays. It
depends only on sizes, and is kept on disk. It calls the model through a `routine`: a small JAX
function, spelled out in scalars, which takes milliseconds to compile.
"""
