"""Numba kernels, their cache, and SIMD vectors."""
