"""Tables of data as functions that formulas call: their files, interpolation and limits."""
