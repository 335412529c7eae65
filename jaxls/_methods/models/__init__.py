"""The quadratic models of trust regions."""
