"""From Dedalus's domains and expression trees to the compiler's geometries and graphs."""
