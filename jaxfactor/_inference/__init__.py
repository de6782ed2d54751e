"""Covariances, intervals and resamples of estimates, and their derivatives in the data."""
