"""The compiled kernels. Importing them imports numba and scipy."""
