"""Planning a sparse `LDLᵀ` factorisation on the host, from the pattern alone.

Each round eliminates unknowns of low degree of which no two are coupled, so its arithmetic is one gather and one
scatter. What remains when that no longer pays is the core, which is factorised densely.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse

# Nanoseconds on a CPU: for an update of one entry, for a term of a triangular solve, and for a turn of a loop.
_UPDATE, _TERM, _TURN = 3.0, 2.0, 600.0
_FLOP, _READ = 0.03, 0.4  # and for an operation of a dense factorisation, and an entry of a dense solve
_SOLVES = 4  # for each factorisation
_MOST_UPDATES = 2**22  # each holds four indices in the compiled code
_DEGREE_SLACK, _SWEEPS = 1.5, 4  # a round takes degrees up to so many times the least; sweeps to fill its set


class Plan(NamedTuple):
    """Entries are numbered: the diagonal, those below it by column, the core in full, and last one that stays 1."""

    order: np.ndarray  # of the unknowns, with the core last
    core: int  # its side
    keys: np.ndarray  # `column * size + row`, in that order, of the entries below the diagonal outside the core
    updates: np.ndarray  # (chunks, 4, length): entry 0 loses entry 1 times entry 2 over entry 3
    terms: np.ndarray  # (chunks, 3, length): the row, column and entry of L. Padding has `size` for the first two
    cost: float

    def entries_at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The numbers of the entries that couple these unknowns, as they were first numbered."""
        rank = np.argsort(self.order)
        return _numbers(self.keys, len(rank), self.core, rank[rows], rank[columns])


def _numbers(keys: np.ndarray, size: int, core: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    row, column, first = np.maximum(a, b).astype(np.int64), np.minimum(a, b).astype(np.int64), size - core
    outside = np.where(row == column, row, first + np.searchsorted(keys, column * size + row))
    return np.where(column < first, outside, first + len(keys) + (row - first) * core + column - first).astype(np.int32)


def dense_cost(side: float, flops: float) -> float:
    return _FLOP * flops + _SOLVES * _READ * side**2


def _core_cost(side: float) -> float:
    return dense_cost(side, 2 * side**3 / 3)


def _elimination_cost(degrees: np.ndarray) -> np.ndarray:
    return _UPDATE * degrees * (degrees + 1.0) / 2 + 2 * _SOLVES * _TERM * degrees


def _update_count(degrees: np.ndarray) -> int:
    return int(np.sum(degrees * (degrees + 1.0) / 2))


def _independent(graph: scipy.sparse.csr_array, wanted: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Among the `wanted` nodes some with no edge between them, the lowest degrees first."""
    merit = degrees.max() + 1 - degrees + np.random.default_rng(0).permutation(len(degrees)) / len(degrees)
    chosen, ends = np.zeros_like(wanted), np.repeat(np.arange(len(degrees)), degrees)
    for _ in range(_SWEEPS):
        is_beaten = wanted[graph.indices] & (merit[graph.indices] > merit[ends])
        chosen |= wanted & (np.bincount(ends, is_beaten, len(degrees)) == 0)
        wanted = wanted & ~chosen & (graph @ chosen.astype(np.float32) == 0)
    return chosen


def _rounds(
    graph: scipy.sparse.csr_array, largest_core: int
) -> tuple[list[tuple[np.ndarray, np.ndarray, np.ndarray]], np.ndarray]:
    """For each round its pivots, their degrees and their neighbours; and the core."""
    rounds, left, updates = [], np.arange(graph.shape[0]), 0
    while len(left) > 1:
        degrees = np.diff(graph.indptr)
        # Degrees seldom fall, so a plan that cannot succeed is given up before its fill takes up memory.
        if updates + _update_count(np.sort(degrees)[:-largest_core]) > _MOST_UPDATES:
            break
        pays = _elimination_cost(degrees) < _core_cost(len(left)) - _core_cost(len(left) - 1)
        # A few nodes of the least degree, such as the ends of a chain, would make a round too small.
        usual = np.partition(degrees, len(left) // 16)[len(left) // 16]
        chosen = _independent(graph, pays & (degrees <= _DEGREE_SLACK * usual + 1), degrees)
        chosen[np.argmax(degrees)] &= not chosen.all()
        saving = _core_cost(len(left)) - _core_cost(np.sum(~chosen)) - _elimination_cost(degrees[chosen]).sum()
        updates += _update_count(degrees[chosen])
        if saving < (2 * _SOLVES + 1) * _TURN or updates > _MOST_UPDATES:
            break
        rounds.append((left[chosen], degrees[chosen], left[graph[chosen].indices]))
        links, left = graph[chosen][:, ~chosen], left[~chosen]
        graph = _simple(graph[~chosen][:, ~chosen] + links.T @ links)
    return rounds, left


def _simple(graph: scipy.sparse.sparray) -> scipy.sparse.csr_array:
    """Its edges with weights of 1, and no loops."""
    edges = scipy.sparse.coo_array(graph)
    ends = edges.row[edges.row != edges.col], edges.col[edges.row != edges.col]
    return scipy.sparse.csr_array((np.ones(len(ends[0]), np.float32), ends), graph.shape)


def _chunked(
    rounds: Iterable[tuple[np.ndarray, ...]], sizes: list[int], padding: list[int], price: float
) -> tuple[np.ndarray, float]:
    """The rows of all rounds, in chunks of one length that each lie within a round; and what those cost."""
    counts = lambda length: -(-np.array(sizes, int) // length)
    cost = lambda length: float(counts(length).sum() * (_TURN + price * length))
    length = min(2 ** np.arange(4, 15), key=cost)
    table = np.empty((max(counts(length).sum(), 1), len(padding), length), np.int32)
    table[:] = np.array(padding)[:, None]
    for rows, end, count in zip(rounds, np.cumsum(counts(length)), counts(length), strict=True):
        for index, row in enumerate(rows):
            table[end - count : end, index].flat[: len(row)] = row
    return table, cost(length)


def plan(rows: np.ndarray, columns: np.ndarray, size: int, largest_core: int) -> Plan | None:
    """For a symmetric matrix with a full diagonal, and these entries beside it. None if the core would be larger."""
    edges = scipy.sparse.coo_array((np.ones(len(rows), np.float32), (rows, columns)), (size, size))
    rounds, core = _rounds(_simple(edges + edges.T), largest_core)
    if len(core) > largest_core:
        return None
    order = np.concatenate([*(pivots for pivots, _, _ in rounds), core])
    rank = np.argsort(order)
    below = [(rank[neighbours], np.repeat(rank[pivots], degrees)) for pivots, degrees, neighbours in rounds]
    keys = np.sort(np.concatenate([np.zeros(0, np.int64), *(column * size + row for row, column in below)]))
    number = lambda a, b: _numbers(keys, size, len(core), a, b)
    terms = [(row, column, number(row, column)) for row, column in below]

    def updates(degrees: np.ndarray, row: np.ndarray, column: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each entry pairs with itself, and with those before it in its column."""
        starts = np.repeat(np.cumsum(degrees) - degrees, degrees)
        counts = np.arange(len(row)) - starts + 1
        first = np.repeat(np.arange(len(row)), counts)
        second = np.arange(len(first)) - np.repeat(np.cumsum(counts) - counts - starts, counts)
        return number(row[first], row[second]), own[first], own[second], column[first]

    one, all_degrees = size - len(core) + len(keys) + len(core) ** 2, [degrees for _, degrees, _ in rounds]
    by_round = (updates(degrees, *part) for degrees, part in zip(all_degrees, terms, strict=True))  # one at a time
    all_updates, factor_cost = _chunked(by_round, list(map(_update_count, all_degrees)), [one + 1, *[one] * 3], _UPDATE)
    all_terms, solve_cost = _chunked(terms, [len(row) for row, _ in below], [size, size, one], _TERM)
    cost = factor_cost + 2 * _SOLVES * solve_cost + _core_cost(len(core))
    return Plan(order, len(core), keys, all_updates, all_terms, cost)
