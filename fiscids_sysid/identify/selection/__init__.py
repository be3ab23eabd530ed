"""Choosing among candidates on held-out rows, and the workers that fit them."""
