"""Leaving a caller's trace, for work that is done once and kept."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def outside_any_trace() -> Iterator[None]:
    """And outside the mesh of a `shard_map`, under which JAX records moves between devices."""
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        yield
