"""What every other folder may use: parts, packing and printing."""
