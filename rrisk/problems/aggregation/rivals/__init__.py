"""Rival models: other dependences on the reference's marginals, and how far each lies from it."""
