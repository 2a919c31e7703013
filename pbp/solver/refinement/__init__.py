"""Where the mesh is to be fine, and taking the solution to a new one."""
