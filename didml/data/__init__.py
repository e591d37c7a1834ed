"""Read a table, check it once, and hold it as arrays."""
