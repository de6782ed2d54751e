"""Many samples as NumPy arrays, in chunks of bounded memory and on every core."""
