import re
from pathlib import Path

import numpy as np
import pytest
from fem_sibia.meshes import template

from fem_sibia.imaging.image import Grid
from fem_sibia.io.images.fields import write_field
from fem_sibia.io.meshes.formats import read_mesh
from fem_sibia.io.runs.folder import RunFolder, describe_space
from fem_sibia.meshing.quality import volumes

DEMO = Path(__file__).parents[2] / "demos" / "mesh_diffusion.py"


def test_the_tracer_is_conserved_in_a_smaller_patient(tmp_path, mpiexec):
    grid = Grid((1, 1, 1), np.diag([10.0, 10, 10, 1])).part((-12, -12, -12), (13, 13, 13))
    with RunFolder(tmp_path / "run", command="couple", settings=None, inputs={}) as run:
        write_field(run.path("inverse_warp.nii.gz"), grid, lambda part: -0.1 * part.points())
        spaces = dict.fromkeys(("moving", "fixed"), describe_space(grid))
        run.finish(run.record(metrics={}, spaces=spaces))
    # In a process of its own, the demo loads DOLFINx's HDF5 before h5py's, as users' scripts do.
    printed = mpiexec(None, DEMO, tmp_path / "run", "-o", tmp_path / "out").stdout
    figures = {name: float(value) for name, value in re.findall(r"^(\w+): (\S+)$", printed, re.M)}

    atlas = read_mesh(template("hemisphere"))
    expected = 0.9**3 * volumes(atlas.points, atlas.blocks[0].cells).sum() / 1000
    assert figures["volume_ml"] == pytest.approx(expected, rel=1e-4)
    assert figures["found_over_entered"] == pytest.approx(1, abs=1e-6)
    assert 0 < figures["mean_in_white_matter"] < figures["mean_in_grey_matter"] < 1
    assert len(read_mesh(tmp_path / "out" / "tracer.xdmf").point_data) == 25
