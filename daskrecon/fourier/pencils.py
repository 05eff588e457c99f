"""The real FFT of a mesh in pencils, as a task graph.

Forward, p × q pencils transform z, exchange within rows, transform y, exchange within columns and
transform x. Slabs (q = 1) do z and y at once and skip the first exchange; a single chunk has nobody
to exchange with and gives the FFT all the threads.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from daskrecon.engine import runtime
from daskrecon.engine.chunks import Layout
from daskrecon.engine.graph import Field, Node
from daskrecon.fourier import kernels

_THREADED_CELLS = 2**17


class PencilFFT:
    """Builds transforms between a layout's real chunks and its spectral ones. All are lazy.

    `transforms` counts those built so far, forward and inverse alike.
    """

    def __init__(self, layout: Layout, resources: runtime.Resources | None = None) -> None:
        resources = resources or runtime.resources()
        self.layout = layout
        self.transforms = 0
        self._p, self._q = layout.split
        _, self._ky_sizes, self._kz_sizes = layout.spectral_chunks
        self._distributed = resources.distributed
        alone = layout.split == (1, 1) and not resources.distributed
        self._threads = (
            resources.threads if alone and np.prod(layout.shape) > _THREADED_CELLS else 1
        )

    def forward(self, mesh: Field) -> Field:
        """The unnormalised half spectrum of a real field."""
        whole = self._cut(self.layout.shape[:1])
        lines = self._along_x(self._forward_yz(mesh), kernels.transform_lines, 0, True, whole)
        return Field(node.item(0) for node in lines)

    def inverse(self, spectrum: Field) -> Field:
        """The real field that has this half spectrum."""
        cut = self._cut(self.layout.x_sizes)
        lines = [
            Node(kernels.transform_lines, [node], 0, False, cut, self._threads, home=node.home)
            for node in spectrum
        ]
        return self._inverse_yz(lines)

    def convolve(self, mesh: Field, multiply: Callable[..., None], *factors: Any) -> Field:
        """Transform, call `multiply(modes, *factors)` in place, and transform back.

        Factors are spectral fields, or values that all chunks share.
        """
        columns = self._forward_yz(mesh)
        lines = self._along_x(
            columns,
            kernels.filter_lines,
            self._cut(self.layout.x_sizes),
            after=(multiply, *factors),
        )
        return self._inverse_yz(lines)

    def _cut(self, sizes: Sequence[int]) -> kernels.Cut:
        return kernels.Cut(sizes, separate=self._distributed)

    def _forward_yz(self, mesh: Field) -> list[Node]:
        """Nodes [i, kz], each cut along ky."""
        self.transforms += 1
        q, threads = self._q, self._threads
        by_ky = self._cut(self._ky_sizes)
        first = ((1, 2), 1, by_ky) if q == 1 else ((2,), 2, self._cut(self._kz_sizes))
        lines = [Node(kernels.forward_real, node, *first, threads, home=node.home) for node in mesh]
        if q == 1:
            return lines
        work = (kernels.transform_lines, 1, True, by_ky, threads)
        return self._within_rows(lines, q, len(self._kz_sizes), *work)

    def _along_x(
        self, columns: list[Node], func: Callable[..., Any], *args: Any, after: Sequence[Any] = ()
    ) -> list[Node]:
        """Nodes [ky, kz], which hold whole x lines."""
        width = len(self._kz_sizes)
        count = len(self._ky_sizes) * width
        return [
            self._receive(
                columns[n % width :: width],
                n // width,
                n / count,
                func,
                *args,
                self._threads,
                *(arg[n] if isinstance(arg, Field) else arg for arg in after),
            )
            for n in range(count)
        ]

    def _inverse_yz(self, lines: list[Node]) -> Field:
        self.transforms += 1
        width, nz, threads = len(self._kz_sizes), self.layout.z_size, self._threads
        work: tuple[Any, ...] = (kernels.inverse_real, 1, (1, 2), nz, threads)
        if self._q > 1:
            work = (kernels.transform_lines, 1, False, self._cut(self.layout.y_sizes), threads)
        count = self._p * width
        columns = [
            self._receive(lines[n % width :: width], n // width, n / count, *work)
            for n in range(count)
        ]
        if self._q == 1:
            return Field(columns)
        work = (kernels.inverse_real, 2, (2,), nz, threads)
        return Field(self._within_rows(columns, width, self._q, *work))

    def _within_rows(
        self, nodes: list[Node], senders: int, receivers: int, *work: Any
    ) -> list[Node]:
        count = self._p * receivers
        return [
            self._receive(
                nodes[i * senders : (i + 1) * senders], j, (i * receivers + j) / count, *work
            )
            for i in range(self._p)
            for j in range(receivers)
        ]

    def _receive(
        self, senders: list[Node], index: int, home: float, func: Callable[..., Any], *args: Any
    ) -> Node:
        """`func` of piece `index` from every sender."""
        if self._distributed:
            # A task for each piece, so that the piece travels and not all that its sender made.
            return Node(func, [sender.item(index) for sender in senders], *args, home=home)
        return Node(_exchange, senders, index, func, *args, home=home)


def _exchange(sent: list[kernels.Pieces], index: int, func: Callable[..., Any], *args: Any) -> Any:
    return func([pieces[index] for pieces in sent], *args)
