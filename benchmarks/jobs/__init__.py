"""The jobs of `speed.py`. Each takes the `Targets` that it reports to."""
