"""The unknowns that a family's coarse cells reach, and those that they share."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from dolfinx_soc._support import Exchange, mix, offsets_of
from dolfinx_soc._terms import Family


class Closures:
    """Takes arrays from the owned unknowns to the closures of the owned coarse cells.

    An *entity* is the unknowns that one set of cells shares: an interior, a face, an edge or a
    corner. With interior-facet terms a closure reaches into its neighbours, so these are the
    entities of the family's terms, and not those of the mesh.

    Attributes:
        entities: The owned unknowns of each.
        is_interface: For each entity, whether several cells share it.
        entity_of: The entity of each owned unknown.
        shared: The owned unknowns on interfaces.
    """

    def __init__(self, family: Family):
        self._unknowns = family.unknowns
        closures = [closure[1:] for closure in family.closures.values()]
        members = np.concatenate([np.empty(0, int), *closures])
        self._route = Exchange(family.comm, family.unknowns.ranges, members)
        self._starts = offsets_of([len(closure) for closure in closures])
        self.entities, self.is_interface = self._find_entities()
        self.entity_of = np.zeros(family.unknowns.size, dtype=int)
        for entity, rows in enumerate(self.entities):
            self.entity_of[rows] = entity
        self.shared = np.flatnonzero(self.is_interface[self.entity_of])
        is_shared = self._route.fetch(self.is_interface[self.entity_of])
        self._to_shared = Exchange(family.comm, family.unknowns.ranges, members[is_shared])
        self._shared_starts = offsets_of(is_shared)[self._starts]

    def fetch(self, owned: np.ndarray) -> Iterator[np.ndarray]:
        """Each owned cell's rows of an array, after a row of zeros for the lifting."""
        rows = self._route.fetch(np.ascontiguousarray(owned))
        zeros = np.zeros((1, owned.shape[1]), owned.dtype)
        return (np.vstack([zeros, rows[begin:end]]) for begin, end in pairwise(self._starts))

    def fetch_shared(self, values: np.ndarray) -> list[np.ndarray]:
        """Each owned cell's interface rows of an array with a row for each of `shared`."""
        rows = self._to_shared.reply(values[self.shared.searchsorted(self._to_shared.targets)])
        return np.split(rows, self._shared_starts[1:])[:-1]

    def by_entity(self, values: np.ndarray) -> np.ndarray:
        """The sums of some values on the owned unknowns, for each entity."""
        return np.bincount(self.entity_of, values, len(self.entities))

    def _find_entities(self) -> tuple[list[np.ndarray], np.ndarray]:
        """The owned unknowns of each entity, and whether several cells share it."""
        unknowns = self._unknowns
        cells = np.repeat(np.array(unknowns.cells, dtype=int), np.diff(self._starts))
        names = self._route.reduce(mix(cells))
        sharing = self._route.reduce(np.ones_like(cells))
        owners = unknowns.owners()
        order = np.lexsort((names, owners))
        is_new = (np.diff(names[order]) != 0) | (np.diff(owners[order]) != 0)
        rows = np.split(order, 1 + np.flatnonzero(is_new)) if len(order) else []
        return rows, np.array([sharing[own[0]] > 1 for own in rows], dtype=bool)
