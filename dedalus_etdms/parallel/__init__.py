"""MPI ranks, and the memory that they have and share."""
