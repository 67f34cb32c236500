"""Opening inputs with clear errors, and writing outputs whole or not at all."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader
from pathlib import Path
from typing import BinaryIO

from fem_sibia.errors import InputError
from fem_sibia.runtime.machine import readable_size

type PathLike = str | os.PathLike[str]


def open_input(path: PathLike) -> BufferedReader:
    try:
        return Path(path).open("rb")
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the path") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder; name a file") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check the path") from None


def unwritable(path: PathLike, error: OSError) -> InputError:
    cause = error.strerror or error
    return InputError(f"{path} cannot be written ({cause}); make room or choose another place")


def require_room(folder: Path, bytes_needed: float, output: PathLike) -> None:
    """Refuse `output` unless `folder` exists or can be made, takes a file, and has the space."""
    try:
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        free = shutil.disk_usage(existing).free
        if free < bytes_needed:
            raise InputError(
                f"{output} needs about {readable_size(bytes_needed)}, but its disk has "
                f"{readable_size(free)} free; make room or choose another place"
            )
        # Permissions and quotas show only when something is written.
        with tempfile.TemporaryFile(dir=existing, buffering=0) as probe:
            probe.write(bytes(4096))
    except OSError as error:
        raise unwritable(output, error) from None


def check_output(path: PathLike, *, force: bool, bytes_needed: float = 0) -> None:
    """Refuse, before any work, an output file that cannot or must not be written."""
    path = Path(path)
    require_room(path.parent, bytes_needed, path)
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file to write")
    if path.exists() and not force:
        raise InputError(f"{path} exists already; pass --force to replace it")


@contextmanager
def replacing(path: PathLike, *, durable: bool = False) -> Iterator[BinaryIO]:
    """A stream that becomes the file `path` only if the block ends well.

    A `durable` file also survives the loss of the machine, at the cost of waiting for the disk.
    """
    path = Path(path)
    draft = path.with_name(f".{uuid.uuid4().hex[:12]}.fem-sibia-partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("xb") as stream:
                yield stream
                if durable:
                    stream.flush()
                    os.fsync(stream.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise unwritable(path, error) from None
