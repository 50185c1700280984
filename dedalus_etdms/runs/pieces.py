"""Distributed arrays pass through the root one rank's part at a time, so that no rank ever holds a whole field."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

from mpi4py.util import pkl5

from ..adapter.files.storage import Piece
from ..parallel.ranks import Ranks


def write_on_root(ranks: Ranks, own: Iterable[Piece], write: Callable[[Iterator[Piece]], None]) -> None:
    """Call `write` on the root with every rank's pieces, the root's first. If it fails, all ranks raise. Collective."""
    pieces, failure = _gather(ranks, own), None
    if ranks.is_root:
        try:
            write(pieces)
        except Exception as error:
            failure = error
    for _ in pieces:  # On the other ranks this sends. On the root it keeps them from waiting after a failure.
        pass
    with ranks.sharing_errors():
        if failure:
            raise failure


def _gather(ranks: Ranks, own: Iterable[Piece]) -> Iterator[Piece]:
    comm = pkl5.Intracomm(ranks.comm)  # Plain messages end at 2 GiB under some MPI libraries.
    for piece in own:
        if ranks.is_root:
            for rank in range(ranks.size):
                yield comm.recv(source=rank) if rank else piece
        else:
            comm.ssend(piece, dest=0)
