"""The solvers as optax transformations."""
