"""Values in money."""
