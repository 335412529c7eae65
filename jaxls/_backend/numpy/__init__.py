"""The engine that runs a solver's jaxpr through NumPy, and compiles only the objective."""
