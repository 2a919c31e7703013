"""The choice of step, its stages, and the redo."""
