"""Projecting the initial data."""
