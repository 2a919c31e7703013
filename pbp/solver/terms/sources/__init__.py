"""Source terms: within the stages where they are mild, and split off where they are stiff."""
