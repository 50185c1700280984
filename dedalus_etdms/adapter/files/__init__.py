"""What files need to know about Dedalus's fields, handlers and equations."""
