"""The domain's boundary: its kinds, the section that chooses them, and a block's part of it.

Reading a case loads `section` and the kinds' classes, so those import neither MPI nor Numba.
"""
