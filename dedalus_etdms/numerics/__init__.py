"""Mathematics and machinery that know nothing of Dedalus."""
