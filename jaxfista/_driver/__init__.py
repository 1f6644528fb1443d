"""The choice of methods, and the loop that alternates them with the stopping test."""
