"""The fitters and their results."""
