"""Stopping rules. They measure, and never move x."""
