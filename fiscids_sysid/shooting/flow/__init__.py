"""The programs of static and NARX models, whose nodes lie along the flow in τ."""
