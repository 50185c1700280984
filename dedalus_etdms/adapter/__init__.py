"""The only code that touches Dedalus's internals."""
