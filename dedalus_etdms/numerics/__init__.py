"""Mathematics that knows nothing of Dedalus."""
