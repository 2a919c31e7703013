"""Integrating initial data that a cell's Gauss points do not resolve. NumPy only, no kernels.

Arrays are indexed [variable, item] or [axis, item], over the variables that vary and the axes
along which they do. Places are fractions of a cell. No item's result depends on those beside it.
"""
