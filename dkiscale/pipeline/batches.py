"""Taking lazy arrays a few hundred chunks at a time, so that no graph grows with a cohort."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence, Set
from typing import Any

import dask.array as da
import xarray as xr
from dask.core import flatten
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.optimization import cull

from dkiscale.dataset.compute import compute
from dkiscale.dataset.grid import SPACE
from dkiscale.ops.stacks import WITHIN_A_SCAN

_CHUNKS_AT_ONCE = 512


def cuts_beyond_space(images: Iterable[xr.Variable]) -> dict[Hashable, int]:
    """A chunk's length along each dimension, such as `scan`, that some lazy image is cut on."""
    cuts: dict[Hashable, int] = {}
    for image in images:
        for dim, sizes in image.chunksizes.items():
            if len(sizes) > 1 and dim not in SPACE and dim not in WITHIN_A_SCAN:
                cuts[dim] = min(int(max(sizes)), cuts.get(dim, image.sizes[dim]))
    return cuts


def _tasks_for(graph: HighLevelGraph, parts: Sequence[da.Array]) -> dict[Any, Any]:
    """Only what these parts of the graph's arrays need. Dask's own optimiser would lay out all."""
    whole = HighLevelGraph.merge(*(part.dask for part in parts), graph)
    keys = list(flatten([part.__dask_keys__() for part in parts]))
    return cull(dict(whole.cull({*keys})), keys)[0]  # Culling by layers may leave some whole.


def _by_layer(tasks: Iterable[Any]) -> dict[str, set[Any]]:
    layers = defaultdict(set)
    for key in tasks:
        layers[key[0] if isinstance(key, tuple) else key].add(key)
    return layers


def _ancestors(needs: Mapping[str, Set[str]], name: str) -> set[str]:
    found: set[str] = set()
    reached = {*needs[name]}
    while reached:
        found |= reached
        reached = {earlier for one in reached for earlier in needs[one]} - found
    return found


def _with_common_work_done(graph: HighLevelGraph, ends: list[list[da.Array]]) -> HighLevelGraph:
    """What the first and last scans both need, such as a mean over scans, is computed once."""
    layers, needs, done = dict(graph.layers), dict(graph.dependencies), set[str]()
    while True:
        graph = HighLevelGraph(dict(layers), dict(needs))
        first, last = (_by_layer(_tasks_for(graph, end)) for end in ends)
        common = {name for name in layers if name in first and first[name] == last.get(name)}
        # Only the ends of that work are kept. On the way to a mean lie all the scans.
        if not (results := common.difference(done, *(_ancestors(needs, n) for n in common))):
            return graph
        keys = [key for name in results for key in first[name]]
        tasks = da.optimize(graph.cull_layers(results), keys)
        values = compute(*(Delayed(key, tasks) for key in keys), label="Preparing")
        known = dict(zip(keys, values, strict=True))
        for name in results:
            layers[name], needs[name] = MaterializedLayer({k: known[k] for k in first[name]}), set()
        done |= results


def batches(
    variables: Mapping[str, xr.Variable], dim: Hashable, step: int
) -> Iterator[tuple[int, dict[str, da.Array]]]:
    """Yield where each batch starts along `dim`, which is a multiple of `step`, and its arrays."""
    lazy = {name: v if v.chunks else v.chunk({dim: step}) for name, v in variables.items()}
    size = next(iter(lazy.values())).sizes[dim]
    chunks = sum(variable.data.npartitions for variable in lazy.values())
    length = step * max(1, size * _CHUNKS_AT_ONCE // (chunks * step))

    def parts(start: int, count: int) -> list[da.Array]:
        return [v.isel({dim: slice(start, start + count)}).data for v in lazy.values()]

    graph = HighLevelGraph.merge(*(variable.data.dask for variable in lazy.values()))
    if end := min(length, size // 2):
        graph = _with_common_work_done(graph, [parts(0, end), parts(size - end, end)])
    for start in range(0, size, length):
        tasks = _tasks_for(graph, batch := parts(start, length))
        arrays = (da.Array(tasks, part.name, part.chunks, meta=part) for part in batch)
        yield start, dict(zip(lazy, arrays, strict=True))
