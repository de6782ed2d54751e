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
    """How to take a pytree apart into named parameters, and put it together again.

    `names` and `constants` have an entry for each leaf. A parameter has a name and the constant
    None. Any other leaf has the name None, and is kept among the constants.
    """

    name: str
    structure: PyTree
    names: tuple[str | None, ...]
    constants: tuple[object, ...] = field(compare=False)
    keys: tuple[Hashable, ...]  # stand for the constants in comparisons and hashes

    @classmethod
    def of(
        cls, name: str, tree: PyTree, is_parameter: Callable[[object], bool]
    ) -> tuple[Self, dict[str, PyTree]]:
        """The tree's description, and its parameters under names such as `net.layers.0.weight`."""
        leaves_with_paths, structure = jax.tree.flatten_with_path(tree)
        names: list[str | None] = []
        constants: list[object] = []
        parameters = {}
        for path, leaf in leaves_with_paths:
            if is_parameter(leaf):
                leaf_name = f"{name}.{jax.tree_util.keystr(path, simple=True, separator='.')}"
                parameters[leaf_name] = leaf
                names.append(leaf_name)
                constants.append(None)
            else:
                names.append(None)
                constants.append(np.array(leaf) if eqx.is_array(leaf) else leaf)
        description = cls(
            name=name,
            structure=structure,
            names=tuple(names),
            constants=tuple(constants),
            keys=tuple(map(_key, constants)),
        )
        return description, parameters

    def joined(self, theta: Mapping[str, PyTree]) -> dict[str, PyTree]:
        """`theta`, with the whole tree in place of its leaves."""
        pairs = zip(self.names, self.constants, strict=True)
        leaves = [constant if name is None else theta[name] for name, constant in pairs]
        tree = self.structure.unflatten(leaves)
        nested = {}
        for name, value in theta.items():
            if name in self.names:
                nested[self.name] = tree
            else:
                nested[name] = value
        return nested

    def split(self, tree: PyTree) -> dict[str, PyTree]:
        """The parameters of a tree with this structure, by name."""
        try:
            leaves = self.structure.flatten_up_to(tree)
        except ValueError as error:
            raise ValueError(
                f"{self.name!r} must have the structure that it was declared with: "
                + str(error).partition("\n")[0][:200]
            ) from None
        pairs = zip(self.names, leaves, strict=True)
        return {name: leaf for name, leaf in pairs if name is not None}
