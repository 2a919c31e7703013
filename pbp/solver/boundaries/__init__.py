"""What lies beyond a block's sides: one file per kind of boundary, and ghost data."""
