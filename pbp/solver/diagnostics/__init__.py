"""What is told of a run: totals, extrema, error norms, warnings and failures."""
