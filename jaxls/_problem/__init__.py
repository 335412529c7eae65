"""What is minimized: the objective, its inputs, and the space that x moves in."""
