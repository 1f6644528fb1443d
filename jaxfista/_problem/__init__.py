"""The checked problem, and the changes of variables that the solver makes to it."""
