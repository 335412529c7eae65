"""The loops, their stopping rules and their saved states."""
