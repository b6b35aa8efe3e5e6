"""Compiled loops that take arrays and know nothing of pandas."""
