"""What a fit adds to a solve: starts, errors, intervals and its table."""
