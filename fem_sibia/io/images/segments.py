"""Segmentations that are a list of named structures, which may overlap, and not a label image."""

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging.anatomy import Lesion
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.io.files import PathLike
from fem_sibia.io.images import itk
from fem_sibia.io.images.dicom import structures
from fem_sibia.io.images.dicom.files import is_dicom
from fem_sibia.io.images.headers import read_header

logger = logging.getLogger(__name__)

_ROLES = {
    "cavity": r"(resection |surgical )?cavity|rc",
    "oedema": r"(peritumou?ral )?o?edema|ed|snfh|flair( abnormality| hyperintensity)?",
    "core": r"(tumou?r |necrotic )?core|necros[ie]s|(non ?)?enhancing( tumou?r)?|et|netc|ncr",
    "tumor": r"(whole )?tumou?r|gtv|lesion|glioma|mass|neoplasm",
}
"""The names that leave no doubt."""


@dataclass(frozen=True, eq=False)
class Segment:
    number: int
    name: str
    mask: Callable[[], NDArray]

    @property
    def role(self) -> str | None:
        name = re.sub(r"[\W_\d]+", " ", self.name.lower()).strip()
        return next((role for role, names in _ROLES.items() if re.fullmatch(names, name)), None)


@dataclass(frozen=True, eq=False)
class Segments:
    path: Path
    grid: Grid
    members: list[Segment]
    is_chosen: bool = False

    @classmethod
    def of(cls, path: Path, scan: PathLike | None = None) -> "Segments | None":
        """None for a plain image. DICOM's structures are drawn on the grid of their `scan`."""
        if path.is_file() and is_dicom(path):
            header = read_header(scan) if scan else None
            found = structures.read(
                path, *((header.grid, header.frame) if header else (None, None))
            )
            return cls(path, found[0], [Segment(*x) for x in found[1]]) if found else None
        if not (itk.is_itk(path) and path.is_file()):
            return None
        file = itk.File(path)
        listed, voxels = list(file.segments()), cache(file.voxels)
        labels = [label for _, _, label in listed]
        numbers = labels if len(set(labels)) == len(labels) else range(1, len(labels) + 1)
        members = [
            Segment(number, name, partial(lambda c, x: voxels()[..., c] == x, layer, label))
            for number, (name, layer, label) in zip(numbers, listed, strict=True)
        ]
        return cls(path, file.grid, members) if members else None

    def lesion(self, meanings: dict[int, str] | None, flags: str) -> Lesion:
        """By the `meanings` of their numbers, or else by their names."""
        roles = meanings or self._by_name(flags)

        def union(*wanted: str) -> NDArray:
            found = np.zeros(self.grid.shape, bool)
            for segment in self.members:
                if roles.get(segment.number) in wanted:
                    found |= segment.mask()
            return found

        core, oedema, rest, cavity = map(union, ("core", "oedema", "tumor", "cavity"))
        whole = (core | oedema | rest) & ~cavity
        # Oedema is often drawn around all that it encloses.
        core = (core if core.any() else rest) & whole
        parts = {"tumor": whole, "cavity": cavity, "core": core}
        kept = {"tumor": True, "cavity": cavity.any(), "core": 0 < core.sum() < whole.sum()}
        images = {
            n: Image(x.astype(np.float32), self.grid.affine) for n, x in parts.items() if kept[n]
        }
        return Lesion(**images)

    def chosen(self, names: Sequence[str]) -> "Segments":
        """Only those with these names; in any letter case, unless that is all they differ in."""
        members = []
        for name in names:
            found = [x for x in self.members if x.name == name]
            found = found or [x for x in self.members if x.name.lower().strip() == name.lower()]
            if not found:
                raise InputError(f"{self.path} has no structure {name!r}, but {self._listed()}")
            members += found
        return replace(self, members=members, is_chosen=True)

    def _by_name(self, flags: str) -> dict[int, str]:
        meant = self.is_chosen or len(self.members) == 1
        roles = {x.number: x.role or ("tumor" if meant else "") for x in self.members}
        if not all(roles.values()):
            raise InputError(
                f"{self.path} has the structures {self._listed()}; choose the tumor's with "
                f"{flags}roi NAME"
            )
        readings = ", ".join(f"{x.name!r} as {roles[x.number]}" for x in self.members)
        logger.info("%s: read %s", self.path, readings)
        return roles

    def _listed(self) -> str:
        return ", ".join(f"{x.number} {x.name!r}" for x in self.members)
