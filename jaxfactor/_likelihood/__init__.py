"""The value, score and curvature of a likelihood, for one sample or a block of them."""
