"""Parameters, lazy expressions over them, and their random streams."""
