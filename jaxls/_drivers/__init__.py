"""The loops that run the parts. Nothing outside this folder calls the objective."""
