"""Models of a plant in time, and the protocol that they share."""
