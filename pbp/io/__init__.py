"""The files of a run: its folder, snapshots and tables, and reading them back."""
