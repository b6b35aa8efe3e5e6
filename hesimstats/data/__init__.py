"""Reading, formulas, reshaping and printed tables."""
