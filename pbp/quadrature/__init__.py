"""Adaptive quadrature of data that a cell's Gauss points do not resolve. NumPy only.

`screening` finds such cells. `adaptive` halves them into boxes, `iterated` integrates a box axis
by axis, and `lines` finds the jumps and peaks along each axis.

Arrays are indexed [variable, item] or [axis, item], over the variables that vary and the axes
along which they do. Places are fractions of a cell. No item's result depends on those beside it.
"""
