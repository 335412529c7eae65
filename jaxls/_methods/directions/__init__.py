"""Search directions, one module for each method."""
