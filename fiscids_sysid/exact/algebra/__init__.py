"""Exact arithmetic on functions: towers of generators, their identities, and proofs."""
