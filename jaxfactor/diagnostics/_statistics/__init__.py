"""Test statistics, each a pure function of one sample's arrays. A batch is `vmap` of it.

Positional arguments are arrays, and keyword ones are known before the data are. The functions take
their namespace from their arrays, so NumPy can run them for one fit with nothing to compile.
"""
