"""The proofs that a function needs at least so many states, or that no number of them is enough."""
