"""The highest maximum of a likelihood: starts, the solver's drivers, and second attempts."""
