"""The programs that fit a model, their kernels and their solvers."""
