"""The limiters that keep the bounds, and one file per shock limiter."""
