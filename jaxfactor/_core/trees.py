"""A pytree among the parameters, such as a neural network, as a list of named leaves."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxfactor._compiler.fingerprints import Identity


def _key(leaf: object) -> Hashable:
    if eqx.is_array(leaf):
        array = np.asarray(leaf)
        return array.dtype.str, array.shape, array.tobytes()
    return (type(leaf), leaf) if isinstance(leaf, Hashable) else Identity(leaf)


@dataclass(frozen=True)
class Tree:
    """Each leaf has one of the `names`, or else that is None and it has one of the `constants`."""

    name: str
    structure: PyTree
    names: tuple[str | None, ...]
    constants: tuple[object, ...] = field(compare=False)
    keys: tuple[Hashable, ...]  # of the constants

    @classmethod
    def of(
        cls, name: str, tree: PyTree, is_parameter: Callable[[object], bool]
    ) -> tuple[Self, dict[str, PyTree]]:
        """Also its parameters, under names such as `net.layers.0.weight`."""
        found, structure = jax.tree.flatten_with_path(tree)
        names = list[str | None]()
        constants = list[object]()
        leaves = {}
        for path, leaf in found:
            own = f"{name}.{jax.tree_util.keystr(path, simple=True, separator='.')}"
            if varies := is_parameter(leaf):
                leaves[own] = leaf
            names.append(own if varies else None)
            constants.append(None if varies else np.array(leaf) if eqx.is_array(leaf) else leaf)
        keys = tuple(map(_key, constants))
        return cls(name, structure, tuple(names), tuple(constants), keys), leaves

    def joined(self, theta: Mapping[str, PyTree]) -> dict[str, PyTree]:
        """The tree takes the place of its leaves."""
        pairs = zip(self.names, self.constants, strict=True)
        whole = self.structure.unflatten([own if k is None else theta[k] for k, own in pairs])
        return dict((self.name, whole) if k in self.names else (k, a) for k, a in theta.items())

    def split(self, tree: PyTree) -> dict[str, PyTree]:
        try:
            leaves = self.structure.flatten_up_to(tree)
        except ValueError as error:
            raise ValueError(
                f"{self.name!r} must have the structure that it was declared with: "
                + str(error).partition("\n")[0][:200]
            ) from None
        return {k: leaf for k, leaf in zip(self.names, leaves, strict=True) if k is not None}
