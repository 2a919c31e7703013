"""Shallow water: `depth` has it on level ground, and `bed` over one that varies."""
