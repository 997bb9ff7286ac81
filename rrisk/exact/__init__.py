"""Structured solvers, and the certificates that every solver uses."""
