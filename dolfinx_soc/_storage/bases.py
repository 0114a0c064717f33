"""A basis as the arrays of records, whole or in its factored form, and back."""

import numpy as np

from dolfinx_soc._basis import Block, Blocks, FactoredBlocks, Pool, Subspace
from dolfinx_soc._fine import Unknowns
from dolfinx_soc._storage.contents import Record
from dolfinx_soc._support import offsets_of, owners_of


def stored_basis(basis: Blocks, cell: int, signs: np.ndarray) -> dict[str, np.ndarray]:
    """The fields of a record that hold the basis on one coarse cell."""
    (functions, values), bases = basis.factors(cell)
    if (signs < 0).any():  # a factored basis has only elements without signs
        values = signs[:, None] * values
    heights, widths = np.array([local.shape for local in bases]).reshape(-1, 2).T
    return {
        "functions": functions,
        "values": values,
        "entity_heights": heights,
        "entity_widths": widths,
        "local_bases": np.concatenate([np.empty(0), *(local.ravel() for local in bases)]),
    }


def whole_basis(
    unknowns: Unknowns,
    offsets: np.ndarray,
    records: list[Record],
    stored_at: np.ndarray,
    signs: np.ndarray,
) -> Blocks:
    """Build the basis that some records hold whole, and empty the list of records.

    `stored_at` is each owned unknown's place in the records, and `signs` orients it.
    """
    pool = Pool()
    parts = []
    for cell in unknowns.cells:
        record = records.pop(0)
        span = unknowns.rows(cell)
        values = record.values.reshape(len(record.unknowns), len(record.functions))
        values = signs[span, None] * values[stored_at[span] - span.start]
        parts.append((cell, Block(record.functions, pool.copy(values))))
    return Blocks(unknowns, offsets, parts)


def stored_entities(
    unknowns: Unknowns, records: list[Record], stored_at: np.ndarray
) -> np.ndarray | None:
    """The stored place of each of this rank's entities, or None if the entities differ."""
    heights = np.concatenate([np.empty(0, int), *(record.entity_heights for record in records)])
    entities = unknowns.entities
    stored = owners_of(offsets_of(heights), stored_at)
    places = stored[entities.offsets[entities.cells] - entities.start]
    is_same = len(places) == len(heights) and (
        places.repeat(heights[places]).tolist() == stored.tolist()
    )
    return places if is_same else None


def factored_basis(
    unknowns: Unknowns,
    offsets: np.ndarray,
    records: list[Record],
    stored_at: np.ndarray,
    places: np.ndarray,
) -> FactoredBlocks:
    """Build the basis that some records hold in factored form.

    `stored_at` is each owned unknown's place in the records, and `places` is each owned entity's.
    """
    bases = []
    coefficients = []
    entities = unknowns.entities
    for record in records:
        heights = record.entity_heights.astype(int)
        widths = record.entity_widths
        parts = np.split(record.local_bases, np.cumsum(heights * widths))
        bases += [part.reshape(h, w) for part, h, w in zip(parts, heights, widths, strict=False)]
        values = record.values.reshape(widths.sum(), len(record.functions))
        coefficients += np.split(values, np.cumsum(widths))[:-1]
    starts = offsets_of([len(local) for local in bases])
    subspace = Subspace(
        unknowns,
        [
            bases[place][stored_at[entities.rows(entity)] - starts[place]]
            for entity, place in zip(entities.cells, places, strict=True)
        ],
    )
    blocks = []
    for cell, record in zip(unknowns.cells, records, strict=True):
        own = [coefficients[places[e - entities.cells.start]] for e in subspace.entities_of(cell)]
        values = np.vstack([np.empty((0, len(record.functions))), *own])
        blocks.append((cell, Block(record.functions, values)))
    return FactoredBlocks(subspace, Blocks(subspace, offsets, blocks))
