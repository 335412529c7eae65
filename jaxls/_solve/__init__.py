"""The loops of `minimize`, and the state that they carry."""
