"""General constraints: an augmented Lagrangian around whole solves."""
