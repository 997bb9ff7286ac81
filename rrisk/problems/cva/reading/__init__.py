"""Reading exposure paths and default curves from files."""
