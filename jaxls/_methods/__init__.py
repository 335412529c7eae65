"""Directions, models and steppers: the parts that choose where to go."""
