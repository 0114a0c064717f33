"""Putting the values of integrands at points on a model's tape."""

from functools import partial, reduce

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._support import (
    offsets_of,
)
from dolfinx_soc._terms.candidates import Candidates
from dolfinx_soc._terms.formulas import Formula, Recorder, combine
from dolfinx_soc._terms.integrands import Integrand


class PointRecorder:
    """Puts coefficients at points on a tape. Each distinct tap becomes one more parameter of it."""

    def __init__(self, recorder: Recorder):
        self._recorder = recorder
        self._num_parameters = recorder.num_parameters
        self._places: dict[tuple[bytes, bytes], int] = {}
        self._taps: list[tuple[np.ndarray, np.ndarray]] = []

    def record(self, integrand: Integrand, place: int, points: Candidates, index: int) -> int:
        """The place here of what is at a place of an integrand's tape, for one of some points."""
        return integrand.record(place, partial(self._leaf, points, index), self._recorder)

    def taps(self, width: int) -> sp.csr_array:
        """A row for each tap so far, given the number of their columns."""
        starts = offsets_of([len(columns) for columns, _ in self._taps])
        columns, weights = map(
            np.concatenate, zip((np.empty(0, int), []), *self._taps, strict=True)
        )
        return sp.csr_array((weights, columns, starts), (len(self._taps), width))

    def _leaf(self, points: Candidates, index: int, leaf: int) -> Formula:
        row = index * points.offsets.shape[1] + leaf
        (parameters, slopes), (columns, weights) = (
            (
                x.indices[x.indptr[row] : x.indptr[row + 1]],
                x.data[x.indptr[row] : x.indptr[row + 1]],
            )
            for x in (points.readings, points.taps)
        )
        places = []
        if (is_parameter := parameters < self._num_parameters).any():
            places.append(self._recorder.reading(parameters[is_parameter], slopes[is_parameter]))
        if len(columns):
            if (key := (columns.tobytes(), weights.tobytes())) not in self._places:
                self._places[key] = self._recorder.new_parameter()
                self._taps.append((columns, weights))
            places.append(self._places[key])
        summands: list[Formula] = [("place", place) for place in places]
        if (offset := float(points.offsets[index, leaf])) or not summands:
            summands.append(("number", offset))
        return reduce(partial(combine, "add"), summands)
