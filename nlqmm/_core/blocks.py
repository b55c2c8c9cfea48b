"""Evaluate the curve at many values of its parameters, by whole clusters.

Clusters of like size are stacked into blocks of shape (clusters, rows, nodes), or (c, n, K), that
fit the processor's cache. Whatever does not vary along an axis has length 1 there. So a parameter
that is constant within clusters is (c, 1, K), and the curve works out what depends only on such
parameters once for each cluster and node, and not for each row.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np

from nlqmm._core.problem import Problem, ResponsePart, Rows
from nlqmm._curves.covariates import Covariates
from nlqmm._curves.curve import Curve
from nlqmm._typing import Array, Indices

# From the curve and its slope in each parameter, to the few numbers that are wanted of them.
Summary = Callable[[Array, tuple[Array, ...]], Array]
Memory = Literal["C", "F"]

_CACHE = 24_000  # elements of one temporary array
_LONGEST = 128  # rows of a cluster that a stack never cuts
_PART = 32  # the most rows side by side, where rows stand alone
_SERIAL_WIDTH = 256  # clusters times nodes that a loop along the rows needs to be quick
_LARGEST = 1_000_000  # elements of an array, even if such a loop is then slow

# Until glibc has freed one large array, it hands each block's temporaries back to the system, and
# fetching them again takes a fifth of the time. This array's pages are never touched.
np.empty(2_000_000)


def summarised(curve: Curve, phi: Sequence[Array], x: Covariates, summary: Summary) -> Array:
    """Return a summary of the curve and its slopes, which are repaired if that is not finite.

    Looking at the summary is quicker than looking at every slope. It stays undefined wherever the
    curve itself is.
    """
    if not curve.solves_equations:
        found = summary(*curve.value_and_jacobian(phi, x, repair=False))
        if np.isfinite(found.sum()):
            return found
    return summary(*curve.value_and_jacobian(phi, x, repair=True))


class ParameterDesign(NamedTuple):
    """One parameter's columns of F and of G, its offset, and where they lie in β and u.

    The arrays' last axis has the columns. Before it is one entry for each row or for each cluster,
    according to what the design ``varies`` with.
    """

    fixed: Array
    random: Array
    offset: Array | None
    in_beta: slice
    in_u: slice
    varies: Literal["row", "cluster", "nothing"]

    def take(self, index: Indices, memory: Memory = "C") -> "ParameterDesign":
        """Return the design at some of its entries."""
        fixed, random = (
            np.asarray(each[index], order=memory) for each in (self.fixed, self.random)
        )
        offset = None if self.offset is None else np.asarray(self.offset[index], order=memory)
        return ParameterDesign(fixed, random, offset, self.in_beta, self.in_u, self.varies)


def _designs(rows: Rows, sizes: Indices) -> list[ParameterDesign]:
    """Return each parameter's design, for rows that lie in clusters of these sizes."""
    first = np.cumsum(sizes) - sizes
    designs = []
    for s, (fixed, random) in enumerate(zip(rows.fixed, rows.random, strict=True)):
        offset = None if rows.phi_offsets is None else rows.phi_offsets[s][:, None]
        design = ParameterDesign(
            fixed, random, offset, rows.fixed_slices[s], rows.random_slices[s], "row"
        )
        columns = np.hstack([fixed, random] if offset is None else [fixed, random, offset])
        if (columns == columns[0]).all():
            design = design.take(first)._replace(varies="nothing")
        elif (columns == np.repeat(columns[first], sizes, axis=0)).all():
            design = design.take(first)._replace(varies="cluster")
        designs.append(design)
    return designs


@dataclass(frozen=True, eq=False)
class Block:
    """n rows of each of c clusters. A short cluster is padded with copies of its last row.

    Attributes
    ----------
    curve : Curve
    clusters, rows : (c,) and (c, n) arrays of int
        Their positions in the problem.
    real : (c, n, 1) array or None
        0 at the padding and 1 elsewhere, or None if there is none.
    x : Covariates
        Each is (c, n, 1).
    designs : tuple of ParameterDesign
        Each is (c, n or 1, columns).
    memory : {"C", "F"}
        Whether the nodes or the clusters run fastest in memory.
    by_response : tuple of ResponseBlock
        In a stack of several responses, the rows of each.
    """

    curve: Curve
    clusters: Indices
    rows: Indices
    real: Array | None
    x: Covariates
    designs: tuple[ParameterDesign, ...]
    memory: Memory
    by_response: tuple["ResponseBlock", ...] = ()

    def own(self, values: Array) -> Array:
        """Return its clusters' part of some values (M, ...), in its order of memory."""
        return np.asarray(values[self.clusters], order=self.memory)

    def phi(self, beta: Array, u: Array) -> list[Array]:
        """Return each parameter's Fβ + Gu, from β (p,) or (c, p) and effects u (c or 1, q, K)."""
        phi = []
        for fixed, random, offset, in_beta, in_u, varies in self.designs:
            if beta.ndim == 2:
                value = np.einsum("cnp,cp->cn", fixed, beta[:, in_beta])[..., None]
            elif varies == "nothing":
                value = fixed[0, 0] @ beta[in_beta]
            else:
                value = np.einsum("cnp,p->cn", fixed, beta[in_beta])[..., None]
            if offset is not None:
                value = value + offset
            for column, effect in enumerate(range(in_u.start, in_u.stop)):
                value = value + random[..., column, None] * u[:, effect, None]
            phi.append(value)
        return phi

    def value(self, beta: Array, u: Array) -> Array:
        """Return the curve, which broadcasts to (c, n, K)."""
        value = self.curve.value(self.phi(beta, u), self.x)
        return value if value.ndim else np.full((1, 1, 1), value)

    def summarise(self, beta: Array, u: Array, summary: Summary) -> Array:
        """Return a summary of the curve and its slopes, as `summarised` does."""
        return summarised(self.curve, self.phi(beta, u), self.x, summary)

    def sum_slopes(self, slopes: Sequence[Array], factor: Array) -> list[Array]:
        """Sum the curve's slopes, times a factor (c, n, K), over each cluster's rows.

        A parameter has one sum (c, 1, K) if it is constant within clusters, and otherwise one for
        each column of its design. `gradients` completes the chain rule, best after the nodes have
        been summed over.
        """
        sums = []
        for slope, design in zip(slopes, self.designs, strict=True):
            if design.varies == "row":
                columns = np.concatenate([design.fixed, design.random], axis=2)
                sums.append(columns.swapaxes(1, 2) @ (factor * slope))
            elif np.ndim(slope) < 3:
                sums.append(sum_rows(factor) * slope)
            else:
                sums.append(dot_rows(factor, slope))
        return sums

    def gradients(self, sums: Array) -> Array:
        """Turn the joined `sum_slopes` (c, ·, any) into gradients (c, p + q, any) in β and u."""
        source, multiplier = self._chain_rule
        return sums[:, source] * multiplier

    @cached_property
    def _chain_rule(self) -> tuple[Indices, Array]:
        """For each part of β and u: which of the sums it takes, and times what, (c, p + q, 1)."""
        p, q = self.designs[-1].in_beta.stop, self.designs[-1].in_u.stop
        source, multiplier = np.empty(p + q, int), np.ones((len(self.clusters), p + q, 1))
        by_beta, by_u, used = source[:p], source[p:], 0
        for fixed, random, _, in_beta, in_u, varies in self.designs:
            if varies == "row":
                middle = used + fixed.shape[2]
                end = middle + random.shape[2]
                by_beta[in_beta], by_u[in_u] = np.arange(used, middle), np.arange(middle, end)
                used = end
            else:
                by_beta[in_beta] = by_u[in_u] = used
                multiplier[:, :p, 0][:, in_beta] = fixed[:, 0]
                multiplier[:, p:, 0][:, in_u] = random[:, 0]
                used += 1
        return source, multiplier


class ResponseBlock(NamedTuple):
    """The rows of one response within a block, as a ``block`` of that response's own ``problem``.

    ``clusters`` (c,) and ``places`` (c, n) say where they lie on the joint block's first two axes.
    """

    number: int
    problem: Problem
    block: Block
    clusters: Indices
    places: Indices

    def picked(self, values: Array) -> Array:
        """Return its part of the joint block's values."""
        return values[self.clusters[:, None], self.places]

    def put(self, values: Array, own: Array) -> None:
        """Write its own values, less their padding, among the joint block's."""
        if self.block.real is None:
            values[self.clusters[:, None], self.places] = own
        else:
            real = np.nonzero(self.block.real[..., 0])
            values[self.clusters[real[0]], self.places[real]] = own[real]


class Stack(NamedTuple):
    """Whole clusters that have the same number of ``nodes``.

    They are one block, unless a long cluster's rows are cut into several. Each block is to be
    evaluated at each of the ``node_ranges`` in turn.
    """

    clusters: Indices
    nodes: int
    blocks: list[Block]
    node_ranges: list[slice]


def stacks_of(problem: Problem, counts: Indices, kinds: Indices | None = None) -> list[Stack]:
    """Lay out a problem for sums over each cluster's rows, at ``counts`` (M,) nodes.

    A count of 0 skips a cluster, and clusters of different ``kinds`` (M,) are not stacked together.
    If errors are correlated, rows stay together in order of time.
    """
    sizes, serial = problem.sizes, problem.is_serial
    builder = _Builder.in_sequence(problem)
    parts = problem.by_response if problem.responses else ()
    responses = [(part, _Builder.in_sequence(part.problem)) for part in parts]
    loops_along_rows = serial or problem.curve.solves_equations
    whole = loops_along_rows or problem.responses is not None
    stacks = []
    keys = counts if kinds is None else counts + kinds * (counts.max() + 1)
    for key in np.unique(keys[counts > 0]):
        alike = np.flatnonzero(keys == key)
        nodes = int(counts[alike[0]])
        room = max(_CACHE // nodes, 8)
        if serial:
            room = max(room, int(sizes.max()) * max(_SERIAL_WIDTH // nodes, 1))
        for clusters in _of_like_size(alike, sizes, room):
            longest = int(sizes[clusters[0]])
            height = longest if whole else min(longest, max(room, _LONGEST))
            cuts = (np.arange(at, min(at + height, longest)) for at in range(0, longest, height))
            blocks = [builder.block(clusters, within) for within in cuts]
            if responses:
                each = tuple(_response_blocks(problem, clusters, responses))
                blocks = [replace(blocks[0], by_response=each)]
            most = _LARGEST if loops_along_rows else 2 * _CACHE
            width = max(most // (len(clusters) * height), 1)
            ranges = [slice(at, at + width) for at in range(0, nodes, width)]
            stacks.append(Stack(clusters, nodes, blocks, ranges))
    return stacks


def _response_blocks(
    problem: Problem, clusters: Indices, responses: list[tuple[ResponsePart, "_Builder"]]
) -> Iterator[ResponseBlock]:
    """Yield the rows of each response that some whole clusters have."""
    for part, builder in responses:
        own = np.searchsorted(part.clusters, clusters).clip(max=len(part.clusters) - 1)
        present = np.flatnonzero(part.clusters[own] == clusters)
        if len(present):
            block = builder.block(own[present], np.arange(part.problem.sizes[own[present]].max()))
            places = part.rows[block.rows] - problem.offsets[clusters[present], None]
            yield ResponseBlock(part.number, part.problem, block, present, places)


def blocks_of(rows: Rows, sizes: Indices, nodes: int) -> list[Block]:
    """Lay out clusters of these sizes for work in which each row stands alone, at so many nodes.

    To save padding, a cluster that is longer than most is cut into parts that lie side by side,
    unless the curve solves equations.
    """
    longest = sizes.max() if rows.curve.solves_equations else min(np.ceil(sizes.mean()), _PART)
    parts = np.ceil(sizes / longest).astype(int)
    owner = np.repeat(np.arange(len(sizes)), parts)
    place = np.arange(len(owner)) - np.repeat(np.cumsum(parts) - parts, parts)
    lengths = (sizes[owner] + place) // parts[owner]
    builder, blocks = _Builder(rows, lengths), []
    for group in _of_like_size(np.arange(len(owner)), lengths, max(_CACHE // nodes, 8)):
        # numpy is quick only if the axis that runs fastest in memory is long.
        memory: Memory = "F" if len(group) > nodes else "C"
        block = builder.block(group, np.arange(lengths[group[0]]), memory)
        blocks.append(replace(block, clusters=owner[group]))
    return blocks


class _Builder:
    """Makes the blocks of rows that lie in clusters of some sizes, sorted by any ``sequence``."""

    def __init__(self, rows: Rows, sizes: Indices, sequence: Indices | None = None) -> None:
        self._rows, self._sizes, self._sequence = rows, sizes, sequence
        self._first, self._designs = np.cumsum(sizes) - sizes, _designs(rows, sizes)

    @classmethod
    def in_sequence(cls, problem: Problem) -> "_Builder":
        """Return that of a problem, with correlated rows in order of time."""
        return cls(problem, problem.sizes, problem.sequence if problem.serial else None)

    def block(self, clusters: Indices, within: Indices, memory: Memory = "C") -> Block:
        """Return the block of the rows at these places within some clusters."""
        last = self._sizes[clusters, None] - 1
        at = np.asarray(self._first[clusters, None] + np.minimum(within, last), order=memory)
        if self._sequence is not None:
            at = self._sequence[at]
        real = np.asarray(within <= last, float, order=memory)[..., None]
        designs = (
            design.take(at if design.varies == "row" else clusters[:, None], memory)
            for design in self._designs
        )
        x, padding = self._rows.x.at((at, None)), None if real.all() else real
        return Block(self._rows.curve, clusters, at, padding, x, tuple(designs), memory)


def _of_like_size(clusters: Indices, sizes: Indices, room: int) -> Iterator[Indices]:
    """Group clusters, largest first, so that each group has about ``room`` rows, few of padding."""
    waiting = clusters[np.argsort(-sizes[clusters], kind="stable")]
    while len(waiting):
        group = waiting[: max(1, room // sizes[waiting[0]])]
        padding = np.cumsum(sizes[group[0]] - sizes[group])
        group = group[padding <= room // 4]
        waiting = waiting[len(group) :]
        yield group


def at_nodes(rows: Rows, beta: Array, u: Array, owner: Indices | None = None) -> Array:
    """Return the curve (N, K) at K values of each of G clusters' effects, u (G, K, q).

    ``owner`` (N,) says which cluster each row belongs to. Without it, all share u (1, K, q). The
    rows may come in any order.
    """
    count, nodes = len(rows.fixed[0]), u.shape[1]
    found = np.empty((count, nodes))
    if not count:
        return found
    owner = np.zeros(count, int) if owner is None else owner
    # Rows that have the same owner and design have the same parameters, and so count as a cluster.
    offsets = rows.phi_offsets or ()
    keys = np.column_stack([*rows.fixed, *rows.random, *offsets, owner])
    order = np.lexsort(keys.T)
    first = np.flatnonzero(np.append(True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1)))
    sizes, owners = np.diff(first, append=count), owner[order[first]]
    for block in blocks_of(rows.at(order), sizes, nodes):
        own = u if len(u) == 1 else u[owners[block.clusters]]
        found[order[block.rows]] = block.value(beta, own.swapaxes(1, 2))
    return found


class PooledBlock:
    """n rows without their random effects, to be evaluated at K values of β at once."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._designs = _designs(rows, np.array([len(rows.fixed[0])]))

    def phi(self, betas: Array) -> list[Array]:
        """Return each parameter's values from β (K, p): (K, n), or (K, 1) if all rows share it."""
        phi = []
        for design in self._designs:
            value = betas[:, design.in_beta] @ design.fixed.T
            phi.append(value if design.offset is None else value + design.offset.T)
        return phi

    def value(self, betas: Array) -> Array:
        """Return the curve, which broadcasts to (K, n)."""
        return self._rows.curve.value(self.phi(betas), self._rows.x)

    def summarise(self, betas: Array, summary: Summary) -> Array:
        """Return a summary of the curve and its slopes, as `summarised` does."""
        return summarised(self._rows.curve, self.phi(betas), self._rows.x, summary)


def sum_rows(a: Array) -> Array:
    """Sum (c, n, K) over its rows, to (c, 1, K)."""
    return _ones(a.shape[1], a.dtype) @ a


@lru_cache(maxsize=256)
def _ones(count: int, dtype: np.dtype[Any]) -> Array:
    return np.ones((1, count), dtype)


def dot_rows(a: Array, b: Array) -> Array:
    """Sum the products of two (c, n, K) arrays over their rows, to (c, 1, K)."""
    if a.flags.c_contiguous:  # einsum is quicker only where the clusters run fastest in memory
        return sum_rows(a * b)
    return np.einsum("cnk,cnk->ck", a, b)[:, None]
