"""A file per geometry. `pbp.mesh` has the formulas that need no kernel."""
