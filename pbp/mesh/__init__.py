"""The cells of the whole mesh, their geometry and solids. NumPy only."""
