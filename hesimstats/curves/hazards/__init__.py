"""Curves with their parameters worked out: cumulative hazards on plain arrays.

A `Curve` is a lazy description. Bound to a scope it becomes a `Hazard`, which knows nothing of
clocks or quantities and can be cut down to the few cases that a root search still has to solve.
"""
