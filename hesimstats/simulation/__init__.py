"""The model types and their outcomes."""
