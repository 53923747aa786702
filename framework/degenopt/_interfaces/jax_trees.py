"""Parameters as pytrees. A problem keeps their leaves in a row, in JAX's order."""

from typing import Any, NamedTuple

import numpy as np

from degenopt._errors import InputError, import_extra
from degenopt._model.problem import Problem


class Tree(NamedTuple):
    """The structure of a pytree, and each leaf's shape and path."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    paths: tuple[str, ...]

    @classmethod
    def of(cls, given: Any) -> "Tree":
        utilities = import_extra("jax", "jax").tree_util
        leaves, structure = utilities.tree_flatten_with_path(given, _is_array)
        paths = (utilities.keystr(path).replace("['", ".").replace("']", "") for path, _ in leaves)
        shapes = (_as_array(it).shape for _, it in leaves)
        return cls(structure, tuple(shapes), tuple(it.lstrip(".") for it in paths))

    @property
    def is_array(self) -> bool:
        return self.paths == ("",)

    @property
    def names(self) -> list[str]:
        """For each entry, such as "price" and "weights[1,0]"."""
        return [
            f"{path}[{','.join(map(str, at))}]" if at else path
            for path, shape in zip(self.paths, self.shapes, strict=True)
            for at in np.ndindex(shape)
        ]

    def rebuilt(self, entries: Any) -> Any:
        ends = np.cumsum([0, *(np.prod(it, dtype=int) for it in self.shapes)]).tolist()
        parts = zip(ends, ends[1:], self.shapes, strict=False)
        return self.structure.unflatten([entries[a:b].reshape(shape) for a, b, shape in parts])

    def require_like(self, given: "Tree") -> None:
        """An array of all the entries will do too."""
        if not (self.is_array or given.is_array) and self[1:] != given[1:]:
            wanted, got = (dict(zip(it.paths, it.shapes, strict=True)) for it in (self, given))
            raise InputError(f"parameters must have the leaves and shapes {wanted}, got {got}")


def leaves(given: Any) -> list[Any]:
    found: list[Any] = import_extra("jax", "jax").tree.leaves(given, _is_array)
    return found


def leaves_for(problem: Problem, given: Any) -> list[Any]:
    """As flat JAX arrays, which together are as many numbers as the problem has parameters."""
    if tree := getattr(problem, "tree", None):
        tree.require_like(Tree.of(given))
    flat = [1.0 * _as_array(it).ravel(getattr(problem, "order", "C")) for it in leaves(given)]
    if (size := sum(it.size for it in flat)) != problem.parameters.size:
        raise InputError(f"parameters must have length {problem.parameters.size}, got {size}")
    return flat


def _as_array(leaf: Any) -> Any:
    try:
        return import_extra("jax", "jax").numpy.asarray(leaf)
    except (TypeError, ValueError):
        raise InputError(f"parameters must be numbers, got {leaf!r:.60}") from None


def _is_array(node: Any) -> bool:
    """Plain lists and tuples that NumPy would stack count as one array."""

    def shape(it: Any) -> tuple[int, ...] | None:
        if type(it) not in (list, tuple):
            return np.shape(it) if np.isscalar(it) or hasattr(it, "shape") else None
        inner = {shape(member) for member in it}
        return (len(it), *only) if len(inner) == 1 and (only := inner.pop()) is not None else None

    return shape(node) is not None
