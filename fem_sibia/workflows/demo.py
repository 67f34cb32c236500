"""`demo`: the main job on a synthetic patient, with no download."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.spatial.transform import Rotation

from fem_sibia.growth.search import given_model
from fem_sibia.growth.tumor import Levels, Seed, Tumor
from fem_sibia.imaging.image import Image
from fem_sibia.io.files import PathLike
from fem_sibia.io.runs.folder import RunFolder
from fem_sibia.io.runs.result import Result
from fem_sibia.io.runs.staging import RECORD
from fem_sibia.io.text import write_json
from fem_sibia.runtime.ranks import on_root
from fem_sibia.settings.couple import CoupleSettings
from fem_sibia.workflows.transfer.command import transfer
from fem_sibia.workflows.tumor import synthetic

logger = logging.getLogger(__name__)

_SETTINGS = CoupleSettings(resolution=2.0, estimate=True)
_TUMOR = Tumor(
    replace(given_model(_SETTINGS), rho=12.0, diffusivity=22.0),
    Seed(np.array([[28.0, -18.0, 30.0]]), np.array([2.0]), np.array([1.0])),
    resolution=1.0,
    levels=Levels(threshold=0.5, core_threshold=0.9),
    mass_effect=0.8,
)


def demo(out: PathLike, *, force: bool = False, comm: MPI.Comm | None = None) -> Result:
    """Let a tumor grow and push in the MNI152 atlas, deform it into a patient, and recover it.

    `out` is then a run like `couple`'s, with the patient in `patient/` and the atlas's ventricles
    carried to the patient in `ventricles.xdmf`.
    """

    def carry_mesh(run: RunFolder, record: dict[str, Any]) -> None:
        (comm or MPI.COMM_WORLD).barrier()
        on_root(comm, lambda: write_json(run.path(RECORD), record))
        logger.info("carrying the atlas's ventricles to the patient")
        transfer(run.path(""), "template:ventricles", run.path("ventricles.xdmf"), comm=comm)
        model, found = _TUMOR.model, record["metrics"]
        logger.info(
            "%s It grew with ρ = %g and k = %g mm²; found: %.3g and %.3g, the seed within %.1f mm",
            *(synthetic.SyntheticPatient.note, model.rho, model.diffusivity),
            *(found["rho"], found["total_diffusivity"], found["seed_error_mm"]),
        )

    return synthetic.recover(
        out, _patient, _SETTINGS, command="demo", force=force, comm=comm, then=carry_mesh
    )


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
