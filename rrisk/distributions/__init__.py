"""Marginals, copulas and market models, a module each."""
