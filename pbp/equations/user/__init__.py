"""Equations that users write: their mistakes, their sources, and edits to their files."""
