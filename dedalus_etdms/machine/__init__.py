"""Compiled kernels, SIMD vectors, memory and MPI ranks. Nothing here depends on the equations."""
