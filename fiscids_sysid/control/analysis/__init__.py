"""What a model says about its plant."""
