"""Gzip files whose pieces are compressed apart, on any thread or rank, and joined as one stream."""

import struct
from collections import deque
from collections.abc import Buffer, Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import BinaryIO, NamedTuple

from isal import isal_zlib

from fem_sibia import runtime

GZIP_MAGIC = b"\x1f\x8b"
# Deflate, with no name and no time, so that equal images give equal files.
_GZIP_HEADER = GZIP_MAGIC + b"\x08\x00\x00\x00\x00\x00\x04\xff"
_LAST_BLOCK = b"\x03\x00"


class Piece(NamedTuple):
    """Deflate blocks that end on a byte and refer to nothing before them."""

    blocks: bytes
    checksum: int
    size: int


def deflate(content: Buffer) -> Piece:
    view = memoryview(content).cast("B")
    compressor = isal_zlib.compressobj(1, isal_zlib.DEFLATED, -15)
    blocks = compressor.compress(view) + compressor.flush(isal_zlib.Z_FULL_FLUSH)
    return Piece(blocks, isal_zlib.crc32(view), len(view))


def write_gzip(stream: BinaryIO, pieces: Iterable[Piece]) -> None:
    """Write a single gzip member: some readers stop after the first."""
    checksum = size = 0
    stream.write(_GZIP_HEADER)
    for piece in pieces:
        stream.write(piece.blocks)
        checksum = isal_zlib.crc32_combine(checksum, piece.checksum, piece.size)
        size += piece.size
    stream.write(_LAST_BLOCK + struct.pack("<II", checksum, size % 2**32))


def in_threads[T, R](function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`map` on this rank's threads. `items` is advanced in the caller's, only just ahead."""
    count = runtime.threads()
    if count == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(count) as pool:
        pending: deque[Future[R]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
