"""The likelihood, its derivatives, and the tuned sweeps that compute them in bulk."""
