"""A result taken apart: the small tables, and how the report shows them."""
