"""Leaving a caller's trace, for work that is done once and kept."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def outside_any_trace() -> Iterator[None]:
    """Evaluate at once, even if the caller is being traced.

    It also leaves the mesh of a `shard_map`, under which JAX records moves between devices.
    """
    no_mesh = jax.sharding.AbstractMesh((), ())
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(no_mesh):
        yield
