"""The real FFT of a mesh in pencils, as a task graph.

Forward, p × q pencils transform z, exchange within rows, transform y, exchange within columns and
transform x. Slabs (q = 1) do z and y at once and skip the first exchange; a single chunk has nobody
to exchange with and gives the FFT all the threads.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from daskrecon.engine import runtime
from daskrecon.engine.chunks import Layout
from daskrecon.engine.graph import Field, Node, each, unzip
from daskrecon.engine.methods import Exchange
from daskrecon.fourier import kernels

_THREADED_CELLS = 2**17
_X, _Y, _Z = range(3)


class PencilFFT:
    """Builds transforms between a layout's real chunks and its spectral ones. All are lazy.

    `transforms` counts those built so far, forward and inverse alike. A P2P `exchange` makes
    graphs that only a cluster can run.
    """

    def __init__(
        self,
        layout: Layout,
        resources: runtime.Resources | None = None,
        exchange: Exchange = Exchange.TASKS,
    ) -> None:
        resources = resources or runtime.resources()
        self.layout = layout
        self.transforms = 0
        self._exchange, self._distributed = exchange, resources.distributed
        self._slabs = layout.split[1] == 1
        # The axes that a real chunk holds whole, and transforms at once.
        self._real_axes = (_Y, _Z) if self._slabs else (_Z,)
        # The half spectrum's chunks as they hold whole lines along x, y and z.
        x, ky, kz = layout.spectral_chunks
        self._lines = (
            (x, ky, kz),
            (layout.x_sizes, (sum(ky),), kz),
            (layout.x_sizes, layout.y_sizes, (sum(kz),)),
        )
        alone = layout.split == (1, 1) and not resources.distributed
        self._threads = (
            resources.threads if alone and np.prod(layout.shape) > _THREADED_CELLS else 1
        )

    def forward(self, mesh: Field) -> Field:
        """The unnormalised half spectrum of a real field."""
        whole = kernels.Cut(self.layout.shape[:1], separate=False)
        work = (kernels.transform_lines, _X, True, whole, self._threads)
        return Field(node.item(0) for node in self._turn(self.begin(mesh), _Y, _X, *work))

    def inverse(self, spectrum: Field) -> Field:
        """The real field that has this half spectrum."""
        work = (_X, False, self._cut(_X, _Y), self._threads)
        lines = (Node(kernels.transform_lines, [node], *work, home=node.home) for node in spectrum)
        return self.real(Field(lines))

    def convolve(self, mesh: Field, multiply: Callable[..., None], *factors: Any) -> Field:
        """Transform, call `multiply(modes, *factors)` in place, and transform back.

        Factors are spectral fields, or values that all chunks share.
        """
        return self.real(self.filter(self.begin(mesh), multiply, *factors))

    def begin(self, mesh: Field) -> Field:
        """A convolution's first stages: the pieces of the mesh transformed along y and z."""
        self.transforms += 1
        last = self._real_axes[0]
        work = (self._real_axes, last, self._cut(last, last - 1), self._threads)
        return self._from_real_lines(each(kernels.forward_real, mesh, *work))

    def filter(
        self, lines: Field, multiply: Callable[..., None], *factors: Any, precise: bool = False
    ) -> Field:
        """Its middle stage, along x. If `precise`, this and those after it are in float64."""
        work = (self._cut(_X, _Y), self._threads, precise, multiply, *factors)
        return self._turn(lines, _Y, _X, kernels.filter_lines, *work)

    def through_cells(
        self, lines: Field, step: Callable[..., Any], *args: Any
    ) -> tuple[Field, Field]:
        """`begin` of the field `step(real(lines), *args)`, and that field.

        The step acts cell by cell, between the two transforms of each tile, so the mesh that it is
        given is never written to memory.
        """
        self.transforms += 2
        last, nz = self._real_axes[0], self.layout.z_size
        work = (last, self._real_axes, nz, self._cut(last, last - 1), self._threads, step, *args)
        lines, mesh = unzip(self._to_real_lines(lines, kernels.through_cells, *work), 2)
        return self._from_real_lines(lines), mesh

    def real(self, lines: Field) -> Field:
        """Its last stages: the real field whose transform along y and z is in these pieces."""
        self.transforms += 1
        work = (self._real_axes[0], self._real_axes, self.layout.z_size, self._threads)
        return self._to_real_lines(lines, kernels.inverse_real, *work)

    def _from_real_lines(self, lines: Field) -> Field:
        """Pencils have still to transform y."""
        if self._slabs:
            return lines
        work = (kernels.transform_lines, _Y, True, self._cut(_Y, _X), self._threads)
        return self._turn(lines, _Z, _Y, *work)

    def _to_real_lines(self, lines: Field, func: Callable[..., Any], *args: Any) -> Field:
        """`func(pieces, *args)` on each real chunk. Pencils first transform y."""
        if self._slabs:
            return self._turn(lines, _X, _Y, func, *args)
        work = (kernels.transform_lines, _Y, False, self._cut(_Y, _Z), self._threads)
        return self._turn(self._turn(lines, _X, _Y, *work), _Y, _Z, func, *args)

    def _cut(self, old: int, new: int) -> kernels.Cut:
        """How chunks of whole lines along one axis are cut for those along another."""
        if self._exchange is not Exchange.TASKS:
            return kernels.Cut(self._lines[old][old], separate=False)
        return kernels.Cut(self._lines[new][old], separate=self._distributed)

    def _turn(
        self, senders: Field, old: int, new: int, func: Callable[..., Any], *args: Any
    ) -> Field:
        """`func(pieces, *args)` on each chunk of lines along `new`, from those along `old`."""
        before, after = self._lines[old], self._lines[new]
        if self._exchange is not Exchange.TASKS:
            from daskrecon.engine.p2p import rechunk_into

            on_disk = self._exchange is Exchange.P2P_ON_DISK
            return rechunk_into(senders, before, after, on_disk, func, *args)
        numbers = np.arange(len(senders)).reshape([len(sizes) for sizes in before])
        places = list(np.ndindex(*map(len, after)))
        receivers = []
        for n, place in enumerate(places):
            line = tuple(slice(None) if a == new else 0 if a == old else place[a] for a in range(3))
            sent, index = [senders[i] for i in numbers[line]], place[old]
            own = (arg[n] if isinstance(arg, Field) else arg for arg in args)
            home = n / len(places)
            if self._distributed:
                # A task for each piece, so that the piece travels and not all that its sender made.
                receivers.append(Node(func, [one.item(index) for one in sent], *own, home=home))
            else:
                receivers.append(Node(_exchange, sent, index, func, *own, home=home))
        return Field(receivers)


def _exchange(sent: list[kernels.Pieces], index: int, func: Callable[..., Any], *args: Any) -> Any:
    return func([pieces[index] for pieces in sent], *args)
