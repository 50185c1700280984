"""What the compiler knows of a domain."""
