"""The structured methods, which train nothing."""
