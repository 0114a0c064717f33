"""A projected family's feedback in the structs of C: its taps, and its terms in strips."""

import numpy as np

from dolfinx_soc._evaluation.layout import FrontLayout
from dolfinx_soc._evaluation.projected import STIFFNESS, Projected
from dolfinx_soc._native import library, pointer
from dolfinx_soc._support import offsets_of

#: The columns of a strip, as in C.
_TILE = 4


class FeedbackLayout:
    """Keeps alive all that C's ``small_feedback`` points to.

    Terms whose entries all fit single precision are held in that, which halves the time that it
    takes to read them. All arithmetic is in double precision.

    Attributes:
        c: That struct.
        room_sizes: The length of each array of C's ``newton_room``, by its name.
    """

    def __init__(self, projected: Projected, layout: FrontLayout):
        assert projected.feedback
        taps = projected.feedback.taps
        tape = projected.tape
        factors, blocks, is_symmetric = projected.operators[STIFFNESS]
        first = tape.num_parameters - taps.shape[0]
        read = [sorted(i - first for i in some if i >= first) for some in tape.sources()]
        cells = [front.cell for front in layout.fronts if front.cell >= 0]
        links = [read[factor] for cell in cells for factor in factors[cell]]
        colours = _colours(links, taps.shape[0])
        with np.errstate(over="ignore"):
            is_single = all(np.array_equal(some, some.astype(np.float32)) for some in blocks)
        rows = []
        strips = []
        for cell in cells:
            functions = projected.functions[cell]
            order = np.argsort(layout.variable[functions])
            own = [tap for factor in factors[cell] for tap in read[factor]]
            rows.append(taps[own][:, functions[order]].toarray().ravel())
            terms = blocks[cell].astype(np.float32 if is_single else float)
            strips += _strips(terms[:, order][:, :, order], is_symmetric)
        indices = {
            "tap_starts": taps.indptr,
            "tap_variables": layout.variable[taps.indices],
            "colours": colours,
            "first_links": offsets_of([len(some) for some in links]),
            "link_colours": colours[[tap for some in links for tap in some]],
        }
        self._arrays = {name: np.ascontiguousarray(x, np.int32) for name, x in indices.items()}
        self._arrays |= {"tap_weights": taps.data, "link_rows": np.concatenate(rows)}
        self._strips = np.concatenate(strips)
        ffi = library()[0]
        self.c = ffi.new("small_feedback *", {name: pointer(x) for name, x in self._arrays.items()})
        self.c.strips = ffi.from_buffer(self._strips)
        self.c.is_single = is_single
        self.c.is_packed = is_symmetric
        self.c.num_taps = taps.shape[0]
        self.c.num_colours = int(colours.max(initial=0)) + 1
        sizes = np.array([len(own) + _TILE for own in projected.functions])
        products = sizes * [len(some) for some in factors]
        self.room_sizes = {
            "work": layout.work_size,
            "parameters": tape.num_parameters,
            "sums": int(sizes @ sizes),
            "products": int(products.sum()),
            "tangents": self.c.num_colours * tape.size,
            "vectors": 4 * projected.size,
            "scratch": int(max(products.max(), 2 * (layout.c.largest + _TILE))),
        }


def _strips(terms: np.ndarray, is_packed: bool) -> list[np.ndarray]:
    """A front's strips as C reads them, from its terms with the axes (terms, rows, columns)."""
    padding = 0, -terms.shape[1] % _TILE
    terms = np.pad(terms, ((0, 0), padding, padding))
    strips = []
    for column in range(0, terms.shape[1], _TILE):
        strip = terms[:, column * is_packed :, column : column + _TILE].swapaxes(1, 2).copy()
        if is_packed:
            strip[:, :, :_TILE] /= 2
        strips.append(strip.ravel())
    return strips


def _colours(groups: list[list[int]], count: int) -> np.ndarray:
    """A few colours for so many items, of which no two in any group have the same."""
    neighbours: list[set[int]] = [set() for _ in range(count)]
    for group in groups:
        for item in group:
            neighbours[item].update(group)
    colours = np.full(count, -1)
    for item, others in enumerate(neighbours):
        colours[item] = min(set(range(len(others) + 1)) - set(colours[list(others)].tolist()))
    return colours
