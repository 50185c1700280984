"""A solver's fields, clock, handlers and matrices, as flat vectors and systems."""
