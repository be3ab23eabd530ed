"""A dynamic fit beside the true plant, in what does not depend on the coordinates of their states."""
