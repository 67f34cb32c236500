"""The patient of `couple` and `fit`: tissue maps as given, or estimated from a T1."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_sibia.anatomy.filling import fill_under_tumor, without_concentration
from fem_sibia.anatomy.walls import find_walls
from fem_sibia.backends.choice import Backend
from fem_sibia.errors import InputError
from fem_sibia.growth.brain import Brain
from fem_sibia.growth.estimate import OriginSearch
from fem_sibia.growth.model import Levels
from fem_sibia.growth.scan import Scan
from fem_sibia.growth.search import BasisSearch, SeedSearch
from fem_sibia.imaging.anatomy import T1_CONTRAST, TISSUES, Anatomy, Lesion
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.imaging.pyramid import binned
from fem_sibia.io.files import PathLike
from fem_sibia.io.images import agreement, subjects
from fem_sibia.io.images.pet import check_pet, pet_observation
from fem_sibia.io.images.scans import write_mask
from fem_sibia.io.images.volumes import read_grid, write_image
from fem_sibia.io.runs.hashes import hashes_of
from fem_sibia.io.runs.parameters import AtlasReference
from fem_sibia.report import Layer, Viewer
from fem_sibia.settings.fit import TumorSettings

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class PatientSource:
    """Where a patient is, known from headers alone."""

    path: PathLike | None
    scans: tuple[Path, Path] | None
    files: list[Path]
    grid: Grid
    parts: list[Path]
    """Files beside the `tumor` of a folder that show its core, or a cavity."""
    pet: PathLike | None = None

    @classmethod
    def of(
        cls,
        patient: PathLike | None,
        t1: PathLike | None,
        seg: PathLike | None,
        settings: TumorSettings | None = None,
    ) -> "PatientSource":
        if "" in (patient, t1, seg):  # which Path would take for the current folder
            raise InputError("the name of the patient, or of one of its scans, is empty")
        if patient is not None and t1 is None and seg is None:
            labelled = settings is not None and (settings.scheme, settings.labels) != (None, None)
            listing = subjects.list_patient(Path(patient), labelled=labelled)
            scans, parts = (
                subjects.find_scans(Path(patient)),
                subjects.list_parts(Path(patient), labelled=labelled),
            )
            return cls(patient, scans, listing.files, listing.grid, parts)
        if patient is not None or t1 is None or seg is None:
            raise InputError("give either PATIENT, or both --t1 and --seg")
        return cls(None, (Path(t1), Path(seg)), [Path(t1), Path(seg)], read_grid(t1), [])

    def with_pet(self, pet: PathLike | None) -> "PatientSource":
        if pet is not None:
            check_pet(pet, self.files[0])
        return replace(self, pet=pet)

    def require_agreement(self, settings: TumorSettings, tensor: PathLike | None) -> None:
        """For a problem, which has no run folder to check that its files belong together."""
        others = [Path(x) for x in (self.pet, tensor) if x is not None]
        agreement.require_agreement([*self.files, *self.parts, *others], settings.same_patient)

    @property
    def inputs(self) -> dict[str, Any]:
        """For a run's record."""
        return {"patient": self.files, "parts": self.parts, "pet": self.pet}

    def scan(self, lesion: Lesion, settings: TumorSettings) -> Scan:
        if self.pet is None:
            return Scan.of(lesion)
        return replace(Scan.of(lesion), observations={"pet": pet_observation(self.pet, lesion)})

    @property
    def folders(self) -> list[str]:
        """Those that a run writes for this patient."""
        return ["patient"] if self.scans else []

    def read(self, settings: TumorSettings) -> Callable[[Anatomy | None], Anatomy]:
        """The patient, given priors for the tissue maps of a T1, or None for the default atlas."""
        choice: dict[str, Any] = {n: getattr(settings, n) for n in ("scheme", "labels", "roi")}
        if (scans := self.scans) is None:
            assert self.path is not None
            if settings.strip:
                raise InputError(f"{self.path} has no scan to strip; leave out --strip")
            anatomy = subjects.read_patient(Path(self.path), **choice).anatomy
            return lambda _: anatomy
        t1, lesion = subjects.read_scans(*scans, strip=settings.strip, **choice)

        def estimated(priors: Anatomy | None) -> Anatomy:
            from fem_sibia.anatomy.tissues import estimate_tissues

            logger.info("estimating the tissue maps from %s", scans[0])
            found = estimate_tissues(t1, lesion.tumor, priors or subjects.read_atlas(None).anatomy)
            return Anatomy(found.tissues, scan=t1.cropped(), **lesion.parts())

        return estimated

    def write(self, folder: Path, anatomy: Anatomy, settings: TumorSettings) -> None:
        """What a run keeps of a patient that it has read from a scan."""
        if anatomy.scan:
            # The digits below would take a fifth of a plan's folder.
            rounded = anatomy.tissues.with_data(np.rint(256 * anatomy.tissues.data) / 256)
            write_anatomy(folder / "patient", replace(anatomy, tissues=rounded))
            if settings.strip:
                write_mask(folder / "brain_mask.nii.gz", anatomy.scan, self.grid)


def without_tumor(anatomy: Anatomy, scan: Scan) -> Anatomy:
    """The healthy brain that a patient's tumor has grown in."""
    # Under a mask the maps say nothing, and those of a T1 show the tumor's own shades.
    is_thinned = not (scan.is_mask or anatomy.scan)
    return fill_under_tumor(without_concentration(anatomy) if is_thinned else anatomy)


def write_anatomy(folder: Path, anatomy: Anatomy) -> None:
    """As a folder that can be given as PATIENT or, without a tumor, as ATLAS."""
    folder.mkdir(exist_ok=True)
    for c, name in enumerate(TISSUES):
        tissue = anatomy.tissues.with_data(anatomy.tissues.data[..., c])
        write_image(folder / f"{name}.nii.gz", tissue)
    for name, part in anatomy.lesion.parts().items() if anatomy.tumor else ():
        write_image(folder / f"{name}.nii.gz", part)


def own_atlas(folder: Path) -> AtlasReference:
    """For an atlas that a run has written into its own folder, and that moves with it."""
    return AtlasReference(path=folder.name, sha256=hashes_of(subjects.list_atlas(folder).files))


def stacked(anatomy: Anatomy) -> Image:
    """The three tissues and the tumor as channels, cropped and turned to RAS."""
    assert anatomy.tumor is not None
    channels = np.concatenate([anatomy.tissues.data, anatomy.tumor.data[..., None]], axis=3)
    return anatomy.tissues.with_data(channels).cropped().canonical()


def viewer(anatomy: Anatomy) -> Viewer:
    """With the patient's own scan or else one made from the maps, and the segmentation on it."""
    assert anatomy.tumor is not None
    layers = [Layer("segmented tumor", anatomy.tumor.cropped())]
    layers += [Layer("segmented core", anatomy.core.cropped())] if anatomy.core else []
    if anatomy.scan:
        return Viewer(binned(anatomy.scan, 1.0), layers)
    made = anatomy.tissues.with_data(anatomy.tissues.data @ T1_CONTRAST + 0.5 * anatomy.tumor.data)
    return Viewer(binned(made.cropped(), 1.0), layers, "a picture of the patient's tissue maps")


def channel(image: Image, which: int | slice) -> Image:
    return image.with_data(np.ascontiguousarray(image.data[..., which]))


def volumes(patient: Image) -> dict[str, float]:
    """Of a `stacked` patient, in mL."""
    return {
        f"{name}_ml": float(patient.data[..., c].sum(dtype=np.float64))
        * patient.grid.voxel_volume
        / 1000
        for c, name in enumerate((*TISSUES, "observed_tumor"))
    }


def seed_search(
    tissues: Image, finest: float, settings: TumorSettings, backend: Backend, comm: MPI.Comm
) -> SeedSearch:
    kind = OriginSearch if settings.estimate else BasisSearch
    brain = Brain.share(tissues, kind.meshes(finest, settings), comm, find_walls)
    return kind(brain, settings, backend)


def levels(settings: TumorSettings, scan: Scan) -> Levels:
    """The observation model."""
    segmented = settings.observation == "segmentation"
    if settings.observation == "auto" and settings.levelled:
        segmented = scan.is_mask
        logger.info("the tumor is read as a %s", "segmentation" if segmented else "concentration")
        if not segmented and settings.threshold != TumorSettings.threshold:
            logger.warning("the threshold is not used; to use it, set --observation segmentation")
    if not (segmented and scan.has_core):
        if settings.core_threshold is not None:
            logger.warning("core_threshold is not used, since no core is told from oedema")
        return Levels(threshold=settings.threshold if segmented else None)
    core = settings.core_threshold or 1 - (1 - settings.threshold) / 5
    return Levels(threshold=settings.threshold, core_threshold=core)
