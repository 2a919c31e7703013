"""Starting MPI, the partition of the mesh, halo exchange, and failing together."""
