"""Segmentations that are a list of named structures, which may overlap, and not a label image."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging.anatomy import Lesion
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.imaging.lesions import CORE_ROLES, TUMOR_ROLES, assemble
from fem_sibia.io.files import PathLike
from fem_sibia.io.images import itk, roles
from fem_sibia.io.images.dicom import index, references, structures
from fem_sibia.io.images.dicom.files import is_dicom
from fem_sibia.io.images.headers import read_header
from fem_sibia.io.images.schemes import Meanings

logger = logging.getLogger(__name__)

_PARTS = {*TUMOR_ROLES, "cavity"}


class NothingMarked(InputError):
    """A segmentation marks nothing at all, which is valid only for a follow-up."""


@dataclass(frozen=True, eq=False)
class Segment:
    number: int
    name: str
    mask: Callable[[], NDArray] | None
    """None if it is listed, but not drawn."""


@dataclass(frozen=True, eq=False)
class Segments:
    path: Path
    grid: Grid
    members: list[Segment]
    is_chosen: bool = False

    @classmethod
    def of(
        cls, path: Path, scan: PathLike | None = None, roi: Sequence[str] = ()
    ) -> "Segments | None":
        """None for a plain image. DICOM's structures are drawn on the grid of their `scan`.

        Of a folder's structure sets, that counts which has the `roi` and refers to the scan.
        """
        if is_dicom(path):
            return cls._of_dicom(path, scan, roi)
        if not (itk.is_itk(path) and path.is_file()):
            return None
        file = itk.File(path)
        listed, voxels = list(file.segments()), cache(file.voxels)
        labels = [label for _, _, label in listed]
        numbers = labels if len(set(labels)) == len(labels) else range(1, len(labels) + 1)
        members = []
        for number, (name, layer, label) in zip(numbers, listed, strict=True):
            mask = partial(lambda c, x: voxels()[..., c] == x, layer, label)
            members.append(Segment(number, name, mask if mask().any() else None))
        return cls(path, file.grid, members) if members else None

    @classmethod
    def _of_dicom(cls, path: Path, scan: PathLike | None, roi: Sequence[str]) -> "Segments | None":
        entries = index.entries(path)
        if not (sets := references.structure_sets(entries, roi)):
            return None
        on = None
        if scan:
            header = read_header(scan)
            on = references.Underlay(scan, header.grid, header.frame, header.series)
        entry = references.set_for(path, sets, *((on.series, on.frame) if on else (None, None)))
        # A run's record would take such a folder for its images, and miss a change of the set.
        if any(x.is_image for x in entries):
            raise InputError(f"{path} holds both images and structures; give {entry.path}")
        grid, found = structures.read(entry, on)
        return cls(entry.path, grid, [Segment(*x) for x in found])

    @property
    def drawn(self) -> list[Segment]:
        return [x for x in self.members if x.mask]

    def lesion(self, meanings: Meanings | None, needed: str, resected: bool, flags: str) -> Lesion:
        """By the `meanings` of their numbers, or else by their names; as in `read_lesion`."""
        self._check_undrawn(meanings, flags)
        meanings = meanings or self._by_name(flags)
        masks = {role: self._union(meanings, role) for role in set(meanings.values()) & _PARTS}
        blank = Image(np.zeros(self.grid.shape, bool), self.grid.affine)
        return assemble(masks, blank, needed, resected)

    def painted(self, meanings: Meanings) -> tuple[Image, list[int]]:
        """The parts of the tumor as a label image, with smaller over larger, and its labels."""
        parts = [x for x in self.members if meanings.get(x.number) in TUMOR_ROLES]
        masks = {x.number: x.mask() for x in parts if x.mask}
        data = np.zeros(self.grid.shape, np.int32)
        for number in sorted(masks, key=lambda x: -np.count_nonzero(masks[x])):
            data[masks[number]] = number
        return Image(data, self.grid.affine), np.unique(data[data > 0]).tolist()

    def _union(self, meanings: Meanings, *wanted: str) -> NDArray:
        found = np.zeros(self.grid.shape, bool)
        for segment in self.members:
            if segment.mask and meanings.get(segment.number) in wanted:
                found |= segment.mask()
        return found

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

    def _check_undrawn(self, meanings: Meanings | None, flags: str) -> None:
        """A structure set begins as a template, so what it lists need not be there."""

        def role(segment: Segment) -> str | None:
            if meanings:
                return meanings.get(segment.number)
            return roles.likely_role(segment.name) or ("tumor" if self.is_chosen else None)

        missing = [x for x in self.members if not x.mask and role(x) not in (None, "background")]
        rest = set(map(role, self.drawn))
        is_needed = "tumor" in map(role, missing) and not rest & {"tumor", *CORE_ROLES}
        if not self.drawn or is_needed or (missing and rest <= {None}):
            names = ", ".join(repr(x.name) for x in missing or self.members)
            # A structure that is drawn under a name that we do not know may be the tumor.
            is_blank = not rest & _PARTS and all(roles.is_other(x.name) for x in self.drawn)
            raise (NothingMarked if is_blank else InputError)(
                f"{self.path}: {names} is listed, but has no contours or voxels; draw it and "
                f"export the file again, or choose another structure with {flags}roi NAME"
            )
        for segment in missing:
            logger.warning("%s: %r is listed, but not drawn", self.path, segment.name)

    def _by_name(self, flags: str) -> Meanings:
        drawn = self.drawn
        found = {x.number: self._role(x.name) for x in drawn}
        if len(drawn) == 1 and not all(found.values()):
            name = drawn[0].name
            is_new = len(self.members) == 1 and roles.is_nondescript(name)
            if role := "tumor" if is_new else roles.likely_role(name):
                said = "cavity" if role == "cavity" else "tumor"
                logger.warning("%s: the lone %r is taken for the %s", self.path, name, said)
                found = dict.fromkeys(found, role)
        if not all(found.values()):
            raise InputError(
                f"{self.path} has the structures {self._listed()}; choose the tumor's with "
                f"{flags}roi NAME"
            )
        # Beside a core, a "tumor" may be the whole with its oedema, but a GTV or another focus not.
        if inner := {"core", "enhancing"} & set(found.values()):
            core = self._union(found, *inner)
            for x in drawn:
                if found[x.number] != "tumor" or not x.mask:
                    continue
                if not (x.mask() & core).any():
                    found[x.number] = "enhancing" if "enhancing" in inner else "core"
                elif "gtv" in x.name.lower():
                    found[x.number] = "core"
        readings = ", ".join(f"{x.name!r} as {found[x.number]}" for x in drawn)
        logger.info("%s: read %s", self.path, readings)
        return found

    def _role(self, name: str) -> str:
        """Empty if it is in doubt. What the user has chosen is tumor, unless its name says more."""
        return (roles.likely_role(name) or "tumor") if self.is_chosen else roles.role(name) or ""

    def _listed(self) -> str:
        return ", ".join(
            f"{x.number} {x.name!r}{'' if x.mask else ' (not drawn)'}" for x in self.members
        )
