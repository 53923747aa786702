"""Calls from JAX to NumPy: of any function, and of a linear one that has a transpose."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from degenopt._arrays import Vector

_PRODUCT = Primitive("degenopt_jacobian_product")


def from_host(function: Callable[..., Any], results: Any, *arguments: Any) -> Any:
    """Outside a transformation the call is direct, so that an error keeps its kind."""
    if not any(isinstance(it, jax.core.Tracer) for it in arguments):
        return jax.tree.map(jax.numpy.asarray, function(*arguments))
    return jax.pure_callback(function, results, *arguments, vmap_method="sequential")


class LinearMap(NamedTuple):
    """Both functions take a state, which says which map it is, and a vector.

    JAX cannot transpose a callback. So this is a primitive of its own, which serves both modes.
    """

    times: Callable[[Any, Vector], Vector]
    transposed_times: Callable[[Any, Vector], Vector]
    rows: int

    def __call__(self, state: Any, vectors: Any) -> Any:
        """The last axis holds a state, or a vector. Any others are batches."""
        return _PRODUCT.bind(state, vectors, matrix=self)


def _products(matrix: LinearMap, state: Any, vectors: Any) -> Vector:
    state, vectors = np.asarray(state), np.asarray(vectors)
    batches = np.broadcast_shapes(state.shape[:-1], vectors.shape[:-1])
    found = np.empty((*batches, matrix.rows), vectors.dtype)
    state, vectors = (np.broadcast_to(it, (*batches, it.shape[-1])) for it in (state, vectors))
    # Those with the same state come in a row, so that they share its factors.
    for at in sorted(np.ndindex(batches), key=lambda at: state[at].tobytes()):
        found[at] = matrix.times(state[at], vectors[at].astype(float))
    return found


def _shape(state: Any, vectors: Any, *, matrix: LinearMap) -> Any:
    return jax.core.ShapedArray((*vectors.shape[:-1], matrix.rows), vectors.dtype)


def _evaluated(state: Any, vectors: Any, *, matrix: LinearMap) -> Any:
    result = jax.ShapeDtypeStruct((*vectors.shape[:-1], matrix.rows), vectors.dtype)
    return from_host(partial(_products, matrix), result, state, vectors)


def _transposed(weights: Any, state: Any, vectors: Any, *, matrix: LinearMap) -> tuple[None, Any]:
    transposed = LinearMap(matrix.transposed_times, matrix.times, vectors.aval.shape[-1])
    return None, transposed(state, ad.instantiate_zeros(weights))


def _batched(arguments: Any, axes: Any, *, matrix: LinearMap) -> tuple[Any, int]:
    state, vectors = (
        it[None] if axis is None else jax.numpy.moveaxis(it, axis, 0)
        for it, axis in zip(arguments, axes, strict=True)
    )
    count = len(state if axes[1] is None else vectors)
    return matrix(state, jax.numpy.broadcast_to(vectors, (count, *vectors.shape[1:]))), 0


def _tangent(primals: Any, tangents: Any, *, matrix: LinearMap) -> tuple[Any, Any]:
    return matrix(*primals), matrix(primals[0], ad.instantiate_zeros(tangents[1]))


_PRODUCT.def_impl(_evaluated)
_PRODUCT.def_abstract_eval(_shape)
mlir.register_lowering(_PRODUCT, mlir.lower_fun(_evaluated, multiple_results=False))
ad.primitive_jvps[_PRODUCT] = _tangent
ad.primitive_transposes[_PRODUCT] = _transposed
batching.primitive_batchers[_PRODUCT] = _batched
