"""The individual-level model, in continuous time."""
