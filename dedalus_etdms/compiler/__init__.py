"""The compiler of right sides. It knows nothing of Dedalus."""
