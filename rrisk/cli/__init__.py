"""The command line. The only package that knows Hydra."""
