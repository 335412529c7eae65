"""An objective in a space, and the derivatives of its minimum."""
