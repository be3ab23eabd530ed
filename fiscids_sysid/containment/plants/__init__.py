"""A plant given by its differential equations: as text, in motion, and as Runge-Kutta steps."""
