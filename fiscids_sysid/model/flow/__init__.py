"""A member of Q_N: its coefficients, its structures, its guard and its evaluation."""
