"""The paths given to `margin`, and which of them belong together."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from fem_sibia.errors import InputError
from fem_sibia.io.files import PathLike
from fem_sibia.io.images import dwi
from fem_sibia.io.images.names import find_image
from fem_sibia.io.images.volumes import read_grid
from fem_sibia.settings.margin import MarginSettings
from fem_sibia.workflows.margin import atlas


@dataclass(frozen=True, kw_only=True)
class Files:
    """The paths given to `margin`, by the names of its arguments."""

    tumor: PathLike
    tensor: PathLike | None
    dwi: PathLike | None
    bval: PathLike | None
    bvec: PathLike | None
    tissues: PathLike | None
    t1: PathLike | None
    fibre_atlas: PathLike | None
    mask: PathLike | None
    barrier: list[PathLike]
    concentration: PathLike | None
    follow_up: PathLike | None
    follow_up_scan: PathLike | None
    scan: PathLike | None

    @property
    def metric(self) -> str:
        """The name of the argument that it comes from."""
        given = [
            name for name in ("t1", "tensor", "dwi", "tissues") if vars(self)[name] is not None
        ]
        if len(given) != 1 and given not in (["t1", "tensor"], ["t1", "dwi"]):
            raise InputError(
                "margin needs one metric; give one of --t1, --tensor, --dwi and --tissues, or "
                "--tensor or --dwi with --t1 for the walls"
            )
        return given[-1]

    @property
    def own_scan(self) -> PathLike | None:
        """The scan that the tumor was drawn on."""
        return self.t1 if self.t1 is not None and not atlas.is_run(self.t1) else self.scan

    def completed(self, settings: MarginSettings) -> "Files":
        """With the implied paths filled in, if the given ones belong together."""
        by_tissue = self.metric in ("tissues", "t1")
        weighted = settings.weighting not in (None, "none")
        require_partners(
            ("--bval", self.bval, "--dwi", self.dwi),
            ("--bvec", self.bvec, "--dwi", self.dwi),
            (
                "--tensor-format",
                settings.tensor_format,
                "--tensor or --fibre-atlas",
                self.tensor or self.fibre_atlas,
            ),
            (
                "--fibre-atlas",
                self.fibre_atlas,
                "--t1, without --tensor or --dwi",
                self.metric == "t1",
            ),
            ("--strip", settings.strip, "--t1 or --scan", self.own_scan),
            ("--follow-up-roi", settings.follow_up_roi, "--follow-up", self.follow_up),
            ("--aligned", settings.aligned, "--follow-up", self.follow_up),
            ("--weighting", weighted, "--tensor or --dwi", self.tensor or self.dwi),
            ("--tissue-ratio", settings.tissue_ratio, "--tissues or --t1", by_tissue),
            ("--follow-up-scheme", settings.follow_up_scheme, "--follow-up", self.follow_up),
            ("--follow-up-labels", settings.follow_up_labels, "--follow-up", self.follow_up),
            ("--follow-up-scan", self.follow_up_scan, "--follow-up", self.follow_up),
            ("--follow-up-scan", self.follow_up_scan, "--scan", self.own_scan),
        )
        require_labels(self.barrier, settings.barrier_labels)
        files = self
        if self.dwi is not None:
            bval, bvec = gradient_files(self.dwi, self.bval, self.bvec)
            files = replace(files, bval=bval, bvec=bvec)
        if self.concentration is not None and Path(self.concentration).is_dir():
            if (found := find_image(self.concentration, "tumor")) is None:
                raise InputError(
                    f"{self.concentration} has no tumor.nii.gz; give the OUT of couple or fit"
                )
            files = replace(files, concentration=found)
        return files


def require_partners(*rows: tuple[str, object, str, object]) -> None:
    """Each row has a flag and its value, and then what it needs and that one's value."""
    for flag, given, partner, present in rows:
        if given and not present:
            raise InputError(f"{flag} needs {partner}; add that, or drop {flag}")


def require_labels(barriers: list[PathLike], labels: tuple[str, ...]) -> None:
    require_partners(("--barrier-labels", labels, "--barrier", barriers))
    if len(labels) not in (0, len(barriers)):
        raise InputError(
            f"--barrier-labels has {len(labels)} entries and --barrier {len(barriers)}; give one "
            "for each file, in order: its labels, as in 4+5+14-15, or the word mask for a mask or "
            "probabilities"
        )


def gradient_files(
    scan: PathLike, bval: PathLike | None, bvec: PathLike | None
) -> tuple[PathLike, PathLike]:
    """As given, or else those beside the scan."""
    read_grid(scan)  # a missing scan is the first thing to say
    return bval or dwi.beside(scan, "bval"), bvec or dwi.beside(scan, "bvec")


def listed(paths: PathLike | Sequence[PathLike] | None) -> list[PathLike]:
    return [paths] if isinstance(paths, str | os.PathLike) else list(paths or ())
