"""From a saved file to a table, and from a table to scenarios."""
