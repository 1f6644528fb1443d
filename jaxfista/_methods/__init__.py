"""The methods for a penalty with an exact prox, and the easier problems that they pose."""
