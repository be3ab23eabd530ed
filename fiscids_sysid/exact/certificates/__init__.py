"""Certificates: checking one, deriving one from a formula, and Lemma 1."""
