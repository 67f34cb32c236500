"""`demo`: the whole way on a synthetic patient, with no download."""

import logging
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.spatial.transform import Rotation

from fem_sibia.growth.model import Levels, Model, Seed, Tumor
from fem_sibia.imaging.anatomy import T1_CONTRAST
from fem_sibia.imaging.image import Image
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.subjects import list_atlas, read_atlas, read_patient
from fem_sibia.io.images.volumes import write_image
from fem_sibia.io.runs.folder import RunFolder
from fem_sibia.io.runs.result import Result
from fem_sibia.io.runs.staging import RECORD
from fem_sibia.io.text import write_json
from fem_sibia.runtime.ranks import on_root
from fem_sibia.settings.couple import CoupleSettings
from fem_sibia.workflows.margin.command import margin
from fem_sibia.workflows.transfer.command import transfer
from fem_sibia.workflows.tumor import synthetic
from fem_sibia.workflows.tumor.couple import solve_into
from fem_sibia.workflows.tumor.models import ChosenModel
from fem_sibia.workflows.tumor.patients import PatientSource, write_anatomy

logger = logging.getLogger(__name__)

_SETTINGS = CoupleSettings(resolution=2.0, estimate=True)
_TUMOR = Tumor(
    Model(rho=12.0, diffusivity=22.0, mass_effect=0.8),
    Seed(np.array([[28.0, -18.0, 30.0]]), np.array([2.0]), np.array([1.0])),
    resolution=1.0,
    levels=Levels(threshold=0.5, core_threshold=0.9),
)


def demo(out: PathLike, *, force: bool = False, comm: MPI.Comm | None = None) -> Result:
    """Let a tumor grow and push in the MNI152 atlas, deform it into a patient, and recover it.

    `out` is then a run like `couple`'s, with the atlas's ventricles carried to the patient in
    `ventricles.xdmf`, and a run of `margin` in `margin/`. The patient's maps are in `patient/`, and
    a scan made from them, to try other commands on, in `t1.nii.gz` and `seg.nii.gz`.
    """
    comm, inputs = comm or MPI.COMM_SELF, {"atlas": list_atlas(None).files}
    with RunFolder(
        out,
        command="demo",
        settings=_SETTINGS,
        inputs=inputs,
        folders=["patient"],
        force=force,
        comm=comm,
        disk_bytes=2e8,
    ) as run:
        logger.info("making a synthetic patient")
        patient = _patient(read_atlas(None).anatomy.tissues)
        on_root(comm, lambda: write_anatomy(run.path("patient"), patient.anatomy))
        source = PatientSource.of(run.path("patient"), None, None)
        chosen = ChosenModel.of(_SETTINGS.model, None, _SETTINGS, comm)
        record = solve_into(run, source, {"atlas": None}, None, _SETTINGS, chosen, comm, patient)
        comm.barrier()
        on_root(comm, lambda: write_json(run.path(RECORD), record))
        logger.info("carrying the atlas's ventricles to the patient")
        transfer(run.path(""), "template:ventricles", run.path("ventricles.xdmf"), comm=comm)
        on_root(comm, lambda: _write_scan(run))
        logger.info("finding the margin")
        scan: dict[str, Any] = {"t1": run.path(""), "scan": run.path("t1.nii.gz")}
        margin(run.path("patient/tumor.nii.gz"), run.claim("margin"), **scan, comm=comm)
        model, found = _TUMOR.model, record["metrics"]
        logger.info(
            "%s It grew with ρ = %g and k = %g mm²; found: %.3g and %.3g, the seed within %.1f mm",
            *(patient.note, model.rho, model.diffusivity),
            *(found["rho"], found["total_diffusivity"], found["seed_error_mm"]),
        )
        return run.finish(record)


def _write_scan(run: RunFolder) -> None:
    """A noisy T1, and labels as in BraTS 2023."""
    anatomy = read_patient(run.path("patient")).anatomy
    assert anatomy.tumor and anatomy.core
    tumor, core = anatomy.tumor.data, anatomy.core.data
    scan = 100 * (anatomy.tissues.data @ T1_CONTRAST + 0.65 * tumor - 0.2 * core)
    scan *= np.random.default_rng(0).normal(1, 0.02, scan.shape)
    write_image(run.path("t1.nii.gz"), anatomy.tumor.with_data(scan))
    labels = np.where(core >= 0.5, 1, 2 * (tumor >= 0.5))
    write_image(run.path("seg.nii.gz"), anatomy.tumor.with_data(labels), labels=True)


def _patient(atlas: Image) -> synthetic.SyntheticPatient:
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xz", (4, -6), degrees=True).as_matrix() * [
        1.06,
        1.04,
        1.05,
    ]
    flow = synthetic.random_velocity(atlas, speed=3.5, seed=0)
    grid = synthetic.cube_around(atlas, 104, 2.0)
    return synthetic.make_patient(atlas, _TUMOR, flow, grid, affine=affine)
