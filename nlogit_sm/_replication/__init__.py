"""Published tables, refitted and compared."""
