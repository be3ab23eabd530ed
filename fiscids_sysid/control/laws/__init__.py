"""Explicit feedback laws and Lyapunov functions in Q_N."""
