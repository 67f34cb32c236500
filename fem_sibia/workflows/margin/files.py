"""The paths given to `margin`, and which of them belong together."""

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
        if len(given) != 1:
            raise InputError(
                "margin needs one metric; give one of --t1, --tensor, --dwi and --tissues"
            )
        return given[0]

    @property
    def own_scan(self) -> PathLike | None:
        """The scan that the tumor was drawn on."""
        return self.t1 if self.t1 is not None and not atlas.is_run(self.t1) else self.scan

    def completed(self, settings: MarginSettings) -> "Files":
        """With the implied paths filled in, if the given ones belong together."""
        by_tissue = self.metric in ("tissues", "t1")
        weighted = settings.weighting not in (None, "none")
        for flag, given, partner, present in (
            ("--bval", self.bval, "--dwi", self.dwi),
            ("--bvec", self.bvec, "--dwi", self.dwi),
            (
                "--tensor-format",
                settings.tensor_format,
                "--tensor or --fibre-atlas",
                self.tensor or self.fibre_atlas,
            ),
            ("--fibre-atlas", self.fibre_atlas, "--t1", self.t1),
            ("--strip", settings.strip, "--t1 or --scan", self.own_scan),
            ("--follow-up-roi", settings.follow_up_roi, "--follow-up", self.follow_up),
            ("--weighting", weighted, "--tensor or --dwi", self.tensor or self.dwi),
            ("--tissue-ratio", settings.tissue_ratio, "--tissues or --t1", by_tissue),
            ("--follow-up-scheme", settings.follow_up_scheme, "--follow-up", self.follow_up),
            ("--follow-up-labels", settings.follow_up_labels, "--follow-up", self.follow_up),
            ("--barrier-labels", settings.barrier_labels, "--barrier", self.barrier),
            ("--follow-up-scan", self.follow_up_scan, "--follow-up", self.follow_up),
            ("--follow-up-scan", self.follow_up_scan, "--scan", self.own_scan),
        ):
            if given and not present:
                raise InputError(f"{flag} needs {partner}; add that, or drop {flag}")
        if len(settings.barrier_labels) not in (0, len(self.barrier)):
            raise InputError(
                f"--barrier-labels has {len(settings.barrier_labels)} entries and --barrier "
                f"{len(self.barrier)}; give one for each file, in order: its labels, as in "
                "4+5+14-15, or the word mask for a mask or probabilities"
            )
        files = self
        if self.dwi is not None:
            read_grid(self.dwi)  # a missing scan is the first thing to say
            bval = self.bval or dwi.beside(self.dwi, "bval")
            files = replace(files, bval=bval, bvec=self.bvec or dwi.beside(self.dwi, "bvec"))
        if self.concentration is not None and Path(self.concentration).is_dir():
            if (found := find_image(self.concentration, "tumor")) is None:
                raise InputError(
                    f"{self.concentration} has no tumor.nii.gz; give the OUT of couple or fit"
                )
            files = replace(files, concentration=found)
        return files
