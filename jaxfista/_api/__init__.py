"""The functions that `jaxfista` exports. They check input, solve, and attach derivatives."""
