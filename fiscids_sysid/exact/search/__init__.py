"""The searches for a small set of states, and the system that such a set obeys."""
