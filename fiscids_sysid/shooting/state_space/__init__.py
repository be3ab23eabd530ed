"""Multiple shooting in plant time: the program that fits a state-space model, and its two solvers."""
