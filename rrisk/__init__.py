"""rrisk."""
