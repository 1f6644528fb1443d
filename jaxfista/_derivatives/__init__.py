"""Derivatives of a solution: implicit, or through the steps."""
