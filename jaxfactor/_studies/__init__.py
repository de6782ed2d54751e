"""Monte Carlo studies, the bootstrap and rolling estimation."""
