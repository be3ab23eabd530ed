"""Model predictive control, its observer, and the closed loop."""
