"""The learned solvers. The only package that knows Lightning."""
