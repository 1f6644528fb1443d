"""The outer loop, and the easier problems that it poses: one file for each model."""
