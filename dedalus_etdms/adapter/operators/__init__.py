"""The operators and the no-flux basis that this package adds to Dedalus."""
