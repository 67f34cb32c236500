"""Gzip files whose pieces are compressed apart, on any thread or rank, and joined as one stream."""

import struct
from collections.abc import Buffer, Callable, Iterable, Iterator
from functools import partial
from itertools import batched
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray
from zlib_ng import zlib_ng

from fem_sibia.runtime import pool

GZIP_MAGIC = b"\x1f\x8b"
# Deflate, with no name and no time, so that equal images give equal files.
_GZIP_HEADER = GZIP_MAGIC + b"\x08\x00\x00\x00\x00\x00\x04\xff"
_LAST_BLOCK = b"\x03\x00"


class Piece(NamedTuple):
    """Deflate blocks that end on a byte and refer to nothing before them."""

    blocks: bytes
    checksum: int
    size: int


def deflate(content: Buffer, thorough: bool = False) -> Piece:
    """To be `thorough` takes five times as long, and saves a third of a smooth field."""
    view = memoryview(content).cast("B")
    library: Any = zlib_ng if thorough else isal_zlib
    compressor = library.compressobj(6 if thorough else 1, library.DEFLATED, -15)
    blocks = compressor.compress(view) + compressor.flush(library.Z_FULL_FLUSH)
    return Piece(blocks, isal_zlib.crc32(view), len(view))


def shortened(values: NDArray, bits: int) -> NDArray:
    """In single precision, rounded to so many bits after the leading one: zeros compress."""
    dropped = np.uint32(1 << 23 - bits)
    raw = np.asarray(values, np.float32).view(np.uint32) + dropped // 2
    raw &= ~(dropped - 1)
    return raw.view(np.float32)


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
    for batch in batched(items, 2 * pool.count()):
        yield from pool.together([partial(function, item) for item in batch])
