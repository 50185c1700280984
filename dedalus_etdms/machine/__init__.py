"""The computer: compiled kernels, vector registers, memory and ranks. Nothing here knows of equations."""
