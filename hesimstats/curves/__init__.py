"""Time-to-event families, their modifiers, and what a fit offers to a model."""
