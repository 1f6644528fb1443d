"""Pytrees and JAX plumbing. Nothing here knows of optimisation."""
