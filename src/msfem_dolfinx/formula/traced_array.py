"""An array of formula trees that stands in for a NumPy array, and refuses what it cannot follow.

Each entry knows the point that it belongs to. NumPy itself thus does all indexing and
broadcasting, and whatever mixes two points, as a mean over them does, is found out.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partialmethod, reduce
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from msfem_dolfinx.formula import tree
from msfem_dolfinx.formula.tree import Node
from msfem_dolfinx.formula.ufuncs import ON_BOOLEANS, ON_NUMBERS, truncated

_MAX_WORK = 200_000  # entries made; a longer formula would be too slow to bound
# In narrower types NumPy rounds or wraps around where a formula does not.
_TYPES = (np.dtype(np.bool_), np.dtype(np.int64), np.dtype(np.float64))


@dataclass
class _Recording:
    work: int = 0
    refused: bool = False
    overwritten: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)


_recording: ContextVar[_Recording] = ContextVar("recording")


@contextmanager
def recording() -> Iterator[None]:
    """Traced arrays work within this block. Raises `TypeError` if any of them has refused."""
    token = _recording.set(state := _Recording())
    try:
        yield
        if state.refused:  # and the callable caught it, and went another way
            refuse()
    finally:
        _recording.reset(token)
        for array, values in reversed(state.overwritten):
            array[...] = values


def refuse(*_: object, **__: object) -> NoReturn:
    _recording.get().refused = True
    raise TypeError("this cannot be traced into a formula")


@dataclass(frozen=True, slots=True)
class Entry:
    """`point` is None for a constant. With a `mask`, the entry is only there where that holds."""

    node: Node
    point: int | None = None
    mask: Node | None = None


class TracedArray(NDArrayOperatorsMixin):
    """`entries` is an array of `Entry`. `dtype` is that of the array that it stands for."""

    def __init__(self, entries: Any, dtype: Any) -> None:
        self.entries, self.dtype = np.asarray(entries, dtype=object), np.dtype(dtype)
        if self.dtype not in _TYPES:
            refuse()

    __array__ = __bool__ = __float__ = __int__ = __index__ = __complex__ = refuse

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So that `isinstance` leads the callable the way that an array does."""
        return np.ndarray

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        refuse()

    @property
    def shape(self) -> tuple[int, ...]:
        if any(entry.mask for entry in self.entries.flat):
            refuse()
        return self.entries.shape

    ndim = property(lambda self: self.entries.ndim)
    size = property(lambda self: math.prod(self.shape))
    T = property(lambda self: self.transpose())

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[TracedArray]:
        return (self[at] for at in range(len(self)))

    def __getitem__(self, index: Any) -> TracedArray:
        index, mask = self._split(index)
        if mask is None:
            return TracedArray(self.entries[index], self.dtype)
        return TracedArray(_each(_selected, self.entries[index], mask), self.dtype)

    def __setitem__(self, index: Any, value: Any) -> None:
        index, mask = self._split(index)
        new = lift(value).astype(self.dtype).entries
        if mask is not None:
            new = _each(_assigned, self.entries[index], mask, new)
        self.entries[index] = new[()]

    def _split(self, index: Any) -> tuple[Any, np.ndarray | None]:
        """An index whose last part may be a traced mask along the last axis, and that mask."""
        *plain, last = index if isinstance(index, tuple) and index else (index,)
        if type(last) is not TracedArray:
            return index, None
        is_basic = all(type(part) in (int, slice) for part in plain) and len(plain) + 1 == self.ndim
        if not (is_basic and last.dtype == bool and last.shape == self.shape[-1:]):
            refuse()
        return tuple(plain), last.entries

    def astype(self, dtype: Any, copy: bool = True) -> TracedArray:
        dtype = np.dtype(dtype)
        if dtype == self.dtype and not copy:
            return self
        if np.can_cast(self.dtype, dtype):
            return TracedArray(self.entries.copy("K"), dtype)
        return _mapped(tree.as_condition if dtype.kind == "b" else truncated, [self], dtype)

    def _moved(self, method: str, *arguments: Any, **keys: Any) -> TracedArray:
        return TracedArray(getattr(self.entries, method)(*arguments, **keys), self.dtype)

    copy, flatten = partialmethod(_moved, "copy"), partialmethod(_moved, "flatten")
    ravel, reshape = partialmethod(_moved, "ravel"), partialmethod(_moved, "reshape")
    squeeze, transpose = partialmethod(_moved, "squeeze"), partialmethod(_moved, "transpose")

    def _as_function(self, function: Callable[..., Any], *arguments: Any, **keys: Any) -> Any:
        return function(self, *arguments, **keys)

    sum, prod = partialmethod(_as_function, np.sum), partialmethod(_as_function, np.prod)
    min, max = partialmethod(_as_function, np.min), partialmethod(_as_function, np.max)
    any, all = partialmethod(_as_function, np.any), partialmethod(_as_function, np.all)
    mean, dot = partialmethod(_as_function, np.mean), partialmethod(_as_function, np.dot)
    clip, round = partialmethod(_as_function, np.clip), partialmethod(_as_function, np.round)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keys: Any) -> Any:
        if method == "reduce":
            return _or_refuse(_reduced, ufunc, *inputs, **{"axis": 0} | keys)
        (out,) = keys.pop("out", (None,))
        if method != "__call__" or keys:
            refuse()
        result = _or_refuse(_call, ufunc, inputs)
        return result if out is None else _or_refuse(_written, out, result)

    def __array_function__(
        self, function: Any, types: Any, arguments: Sequence[Any], keys: dict[str, Any]
    ) -> Any:
        return _or_refuse(_FUNCTIONS.get(function, refuse), *arguments, **keys)


def _or_refuse(function: Callable[..., Any], /, *arguments: Any, **keys: Any) -> Any:
    try:
        return function(*arguments, **keys)
    except (TypeError, ValueError):
        refuse()


def lift(value: Any) -> TracedArray:
    """From a traced array, real numbers, or a list of either."""
    if type(value) is TracedArray:
        return value
    if isinstance(value, list | tuple):
        return _joining(np.stack)(value)
    if isinstance(value, np.ndarray) and type(value) is not np.ndarray:  # masks, units, matrices
        refuse()
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" or array.dtype.itemsize > 8 or np.isnan(array).any():
        refuse()
    dtype = {"b": np.bool_, "f": np.float64}.get(array.dtype.kind, np.int64)
    return TracedArray(_each(lambda number: Entry(tree.number(number)), array), dtype)


def _each(function: Callable[..., Entry], *arrays: np.ndarray) -> np.ndarray:
    state = _recording.get()
    state.work += np.broadcast(*arrays).size
    if state.work > _MAX_WORK:
        refuse()
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def _combined(rule: Callable[..., Node], *entries: Entry) -> Entry:
    places = {(entry.point, entry.mask) for entry in entries if entry.point is not None}
    if len(places) > 1:
        refuse()
    return Entry(rule(*(entry.node for entry in entries)), *next(iter(places), ()))


def _selected(entry: Entry, mask: Entry) -> Entry:
    if mask.point is None:
        refuse()
    return Entry(entry.node, _combined(lambda node, _: node, entry, mask).point, mask.node)


def _assigned(old: Entry, mask: Entry, new: Entry) -> Entry:
    if new.point is not None and new.mask != mask.node:
        refuse()
    return _combined(_choice, mask, Entry(new.node, new.point), old)


def _choice(condition: Node, yes: Node, no: Node) -> Node:
    return tree.apply("where", condition, yes, no)


def _mapped(rule: Callable[..., Node], operands: Sequence[Any], dtype: Any) -> TracedArray:
    arrays = (lift(operand).entries for operand in operands)
    return TracedArray(_each(lambda *entries: _combined(rule, *entries), *arrays), dtype)


def _probe(operand: Any) -> Any:
    """Something small that NumPy promotes as it does the operand."""
    if type(operand) in (bool, int, float):
        return operand
    return np.ones(1, (operand if hasattr(operand, "dtype") else lift(operand)).dtype)


def _call(ufunc: np.ufunc, inputs: Sequence[Any]) -> TracedArray:
    if ufunc is np.matmul:
        return _dot(*inputs)
    name, homes = ufunc.__name__, (np, sys.modules.get("scipy.special"))
    if not any(getattr(home, name, None) is ufunc for home in homes):
        refuse()
    dtype = ufunc(*map(_probe, inputs)).dtype
    rules = ON_BOOLEANS if dtype.kind == "b" else ON_NUMBERS
    if name not in rules or (name == "reciprocal" and dtype.kind == "i"):
        refuse()
    return _mapped(rules[name], inputs, dtype)


def _written(out: Any, result: TracedArray) -> TracedArray:
    if not np.can_cast(result.dtype, out.dtype, "same_kind"):
        refuse()
    if type(out) is np.ndarray and out.dtype == np.float64:
        # As in `total += ...` on `np.zeros(n)`. The name gets the traced array, and any other
        # reference to the old one finds NaN, which `lift` refuses.
        _recording.get().overwritten.append((out, out.copy()))
        out[...] = np.nan
        out = lift(np.zeros(out.shape))
    if type(out) is not TracedArray:
        refuse()
    out[...] = result
    return out


def _reduced(ufunc: np.ufunc, array: Any, axis: Any = None, keepdims: bool = False) -> TracedArray:
    array = lift(array)
    dtype = ufunc.reduce(_probe(array)).dtype
    if axis is None:
        array, axis, keepdims = array.ravel(), 0, keepdims and refuse()
    rows = TracedArray(np.moveaxis(array.entries, axis, 0), array.dtype).astype(dtype)
    result = reduce(ufunc, (rows[at] for at in range(len(rows.entries))))
    return TracedArray(np.expand_dims(result.entries, axis), dtype) if keepdims else result


def _dot(left: Any, right: Any) -> TracedArray:
    left, right = lift(left), lift(right)
    if not (0 < left.ndim < 3 and 0 < right.ndim < 3 and left.shape[-1] == len(right)):
        refuse()
    products = left[..., None] * right if right.ndim == 2 else left * right
    return _reduced(np.add, products, -right.ndim).astype(products.dtype)


def _where(condition: Any, yes: Any, no: Any) -> TracedArray:
    return _mapped(_choice, [condition, yes, no], np.result_type(_probe(yes), _probe(no)))


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


def _piecewise(x: Any, condlist: list[Any], funclist: list[Any]) -> TracedArray:
    result, conditions = _full_like(x, 0), list(lift(condlist))
    if len(funclist) == len(conditions) + 1:
        conditions.append(~_reduced(np.logical_or, conditions, 0))
    for condition, piece in zip(conditions, funclist, strict=True):
        result[condition] = piece(x[condition]) if callable(piece) else piece
    return result


def _clip(a: Any, a_min: Any = None, a_max: Any = None) -> Any:
    raised = a.copy() if a_min is None else np.maximum(a, a_min)
    return raised if a_max is None else np.minimum(raised, a_max)


def _norm(x: Any, ord: float | None = None, axis: Any = None, keepdims: bool = False) -> Any:
    if axis is None and x.ndim > 1:
        refuse()
    sizes = abs(x.astype(float))
    if ord in (1, np.inf):
        return _reduced(np.add if ord == 1 else np.maximum, sizes, axis, keepdims)
    return np.sqrt(_reduced(np.add, x * 1.0 * x, axis, keepdims)) if ord in (None, 2) else refuse()


def _full_like(a: Any, fill_value: Any, dtype: Any = None) -> TracedArray:
    filled = lift(fill_value).astype(dtype or a.dtype)
    return _mapped(lambda _, node: node, [a, filled], filled.dtype)


def _joining(join: Callable[..., np.ndarray]) -> Callable[..., TracedArray]:
    def joined(arrays: Any, *arguments: Any, **keys: Any) -> TracedArray:
        lifted = [lift(array) for array in arrays]
        entries = join([array.entries for array in lifted], *arguments, **keys)
        return TracedArray(entries, np.result_type(*(array.dtype for array in lifted)))

    return joined


def _moving(move: Callable[..., np.ndarray]) -> Callable[..., TracedArray]:
    return lambda a, *rest, **keys: TracedArray(move(a.entries, *rest, **keys), a.dtype)


def _reducing(ufunc: np.ufunc) -> Callable[..., TracedArray]:
    return lambda a, axis=None, *, keepdims=False: _reduced(ufunc, a, axis, keepdims)


_JOINS = (np.stack, np.vstack, np.hstack, np.column_stack, np.concatenate)
_MOVES = (np.transpose, np.reshape, np.ravel, np.squeeze, np.expand_dims, np.moveaxis, np.copy)
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{join: _joining(join) for join in _JOINS},
    **{move: _moving(move) for move in (*_MOVES, np.atleast_1d, np.atleast_2d, np.broadcast_to)},
    **dict.fromkeys((np.min, np.amin), _reducing(np.minimum)),
    **dict.fromkeys((np.max, np.amax), _reducing(np.maximum)),
    **dict.fromkeys((np.round, np.around), lambda a: np.rint(a).astype(a.dtype)),
    np.sum: _reducing(np.add),
    np.prod: _reducing(np.multiply),
    np.any: _reducing(np.logical_or),
    np.all: _reducing(np.logical_and),
    np.mean: lambda a, axis: _reduced(np.add, a, axis) / a.shape[axis],
    np.dot: _dot,
    np.where: _where,
    np.select: _select,
    np.piecewise: _piecewise,
    np.clip: _clip,
    np.linalg.norm: _norm,
    np.isclose: lambda a, b, rtol=1e-5, atol=1e-8: abs(a - b) <= atol + rtol * abs(b),
    np.polyval: lambda p, x: reduce(lambda total, term: total * x + term, p, 0 * x),
    np.full_like: _full_like,
    np.zeros_like: lambda a, dtype=None: _full_like(a, 0, dtype),
    np.empty_like: lambda a, dtype=None: _full_like(a, 0, dtype),
    np.ones_like: lambda a, dtype=None: _full_like(a, 1, dtype),
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: a.ndim,
    np.size: lambda a: a.size,
}
