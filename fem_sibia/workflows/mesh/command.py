"""`mesh`: a patient's whole brain in tetrahedra, from one T1."""

import logging
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Image
from fem_sibia.imaging.intensity import check_brain
from fem_sibia.io.files import PathLike
from fem_sibia.io.images import subjects
from fem_sibia.io.images.dicom import references
from fem_sibia.io.images.scans import read_scan
from fem_sibia.io.images.volumes import read_grid, write_image
from fem_sibia.io.runs.folder import RunFolder
from fem_sibia.io.runs.result import Result
from fem_sibia.runtime import machine, progress
from fem_sibia.runtime.ranks import on_root
from fem_sibia.settings.couple import CoupleSettings
from fem_sibia.settings.mesh import MeshSettings
from fem_sibia.settings.register import RegisterSettings
from fem_sibia.workflows.mesh.brain import BrainMesh
from fem_sibia.workflows.outputs import link_back
from fem_sibia.workflows.plan.scan import BRAIN, CORE, LABELS, SEG, coarsened
from fem_sibia.workflows.register import register
from fem_sibia.workflows.tumor.couple import couple

logger = logging.getLogger(__name__)

_MAP = "map"
_BYTES_AT_1_MM = 2.5e10


def mesh(
    scan: PathLike,
    out: PathLike,
    *,
    seg: PathLike | None = None,
    settings: MeshSettings | None = None,
    force: bool = False,
    comm: MPI.Comm | None = None,
) -> Result:
    """Write brain.xdmf to the folder `out`: the whole brain of a T1, with its skull or without.

    Its cells are a template's, so they correspond between patients, and have the tags of the
    patient's own tissues. With a `seg`, the map goes through the tumor's push.
    """
    settings, comm = settings or MeshSettings(), comm or MPI.COMM_SELF
    choice = {name: getattr(settings, name) for name in ("scheme", "labels", "roi")}
    if seg is None and any(choice.values()):
        raise InputError(
            "--scheme, --labels and --roi describe a --seg; give one, or leave them out"
        )
    if seg is not None:
        scan, seg = on_root(comm, partial(references.pair, Path(scan), Path(seg), settings.roi))
    read_grid(scan)
    needed, what = _BYTES_AT_1_MM / settings.size**3, f"a mesh of {settings.size:g} mm"
    on_root(comm, lambda: machine.require_memory(needed, what, "raise --size"))
    with RunFolder(
        out,
        command="mesh",
        settings=settings,
        inputs={"scan": scan, "seg": seg},
        folders=[_MAP],
        force=force,
        comm=comm,
        disk_bytes=2e8 + needed / 10,
    ) as run:
        files = run.path(BRAIN), run.path(SEG)
        brain, labels = on_root(comm, partial(_prepared, scan, seg, choice, files))
        with progress.part(0.05, 0.7):
            if labels and CORE in labels.data:
                own = CoupleSettings(resolution=settings.resolution, labels=LABELS)
                couple(None, run.path(_MAP), t1=files[0], seg=files[1], settings=own, comm=comm)
            else:
                register(
                    subjects.list_atlas(None).files[-1],
                    files[0],
                    run.path(_MAP),
                    fixed_lesion=files[1] if labels else None,
                    settings=RegisterSettings(resolution=settings.resolution),
                    comm=comm,
                )
        machine.release_memory()

        def write() -> dict[str, Any]:
            made = BrainMesh.of(run.path(_MAP), brain, labels, settings.size)
            link_back(run.path(_MAP), "the mesh", "..")
            return made.write(run, {}, {"the map from the atlas": f"{_MAP}/report.html"})

        return run.finish(on_root(comm, write))


def _prepared(
    scan: PathLike, seg: PathLike | None, choice: dict[str, Any], files: tuple[Path, Path]
) -> tuple[Image, Image | None]:
    lesion = None
    if seg is None:
        check_brain(image := read_scan(scan, strip=True), scan)
    else:
        image, lesion = subjects.read_scans(scan, seg, strip=True, resected=True, **choice)
    # The map's fields are written on this grid, so it is no larger than the brain.
    brain, labels = coarsened(image, lesion)
    write_image(files[0], brain := brain.cropped(8))
    if lesion:
        write_image(files[1], labels := labels.resampled(brain.grid, nearest=True), labels=True)
    return brain, labels if lesion else None
