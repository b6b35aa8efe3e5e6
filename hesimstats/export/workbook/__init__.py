"""Excel workbooks: tables of results, and models as live formulas."""
