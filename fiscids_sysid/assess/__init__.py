"""How good a model is on measured rows: scores, residual tests, intervals and their plots."""
