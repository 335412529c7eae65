"""Read what people type, or say what is wrong with it."""
