"""A run's first state: checking the data, and projecting them or remapping a saved state."""
