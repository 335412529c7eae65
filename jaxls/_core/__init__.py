"""What every part and driver builds on: vectors, spaces and tracing."""
