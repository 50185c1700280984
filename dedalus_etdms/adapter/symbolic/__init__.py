"""Reading, rewriting and varying Dedalus's expression trees."""
