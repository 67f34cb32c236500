"""No command uses the network. These tests send nothing either, even when they fail."""

import socket
import subprocess
from pathlib import Path

import dicoms
import numpy as np
import pytest
from scipy import ndimage

from fem_sibia.cli.commands import COMMANDS
from fem_sibia.imaging.anatomy import T1_CONTRAST
from fem_sibia.imaging.pyramid import binned, padded
from fem_sibia.io.images.subjects import read_atlas
from fem_sibia.io.images.volumes import write_image

STAND_IN = """
import os
print("imported with", os.environ.get("ORT_DISABLE_TELEMETRY"))
def disable_telemetry_events():
    print("events off")
def SessionOptions():
    raise SystemExit
"""
QUICK = "--resolution 8 --no-estimate"
LINES = {
    "demo": "-o demo",
    "register": "one/t1.nii head.nii --strip --resolution 8 -o registered",
    "warp": "registered one/seg.nii --labels -o warped.nii",
    "plan": f"dicom --seg rs.dcm {QUICK} -o planned",
    "cohort": f"patients {QUICK} -o cohort",
    "evaluate": "planned --recurrence later.nii -o scored",
    "couple": f"--t1 one/t1.nii --seg one/seg.nii {QUICK} -o coupled",
    "fit": f"--t1 one/t1.nii --seg one/seg.nii {QUICK} -o fitted",
    "grow": "coupled/parameters.json --resolution 8 -o grown",
    "forecast": "visits.csv --resolution 6 --members 2 -o forecast",
    "compare": "one --model gompertz allee --resolution 8 --folds 2 -o compared",
    "transfer": "coupled template:ventricles -o ventricles.vtu",
    "mesh": "one/t1.nii --size 6 --resolution 8 -o meshed",
    "margin": "one/seg.nii --dwi dwi.nii --mask brain.nii -o margin",
}


@pytest.fixture
def offline(tmp_path, mpiexec):
    """Runs Python with offline.c preloaded, and returns the attempts that were refused."""
    library, log = tmp_path / "offline.so", tmp_path / "attempts.txt"
    source = Path(__file__).with_name("offline.c")
    subprocess.run(["cc", "-shared", "-fPIC", source, "-o", library, "-ldl"], check=True)
    env = {"LD_PRELOAD": str(library), "OFFLINE_LOG": str(log), "ORT_DISABLE_TELEMETRY": "1"}

    def run(*words):
        log.write_text("")
        mpiexec(None, *words, cwd=tmp_path, env=env, timeout=900)
        return log.read_text().splitlines()

    return run


@pytest.mark.parametrize("given", [None, "0"])
def test_telemetry_is_off_before_onnx_runtime_is_imported(tmp_path, mpiexec, given):
    """A module of that name stands in for it, so that the real one never starts without this."""
    (tmp_path / "onnxruntime.py").write_text(STAND_IN)
    code = """
import sys
sys.path.insert(0, ".")
import numpy as np
from fem_sibia.imaging import deepbet
from fem_sibia.imaging.image import Image
deepbet.brain(Image(np.ones((4, 4, 4), np.float32), np.eye(4)))
"""
    done = mpiexec(None, "-c", code, cwd=tmp_path, env={"ORT_DISABLE_TELEMETRY": given})
    assert done.stdout.splitlines() == ["imported with 1", "events off"]


def test_an_attempt_is_seen_and_does_not_arrive(offline):
    with socket.create_server(("127.0.0.1", 0)) as server:
        code = f"""
import socket
from contextlib import suppress
socket.socket().connect_ex({server.getsockname()})
with suppress(OSError):
    socket.getaddrinfo(*{server.getsockname()})
"""
        assert offline("-c", code) == ["connect 127.0.0.1", "getaddrinfo 127.0.0.1"]
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def write_inputs(folder):
    """The default atlas with a tumor, in the forms that load each of the optional libraries."""
    tissues = padded(binned(read_atlas(None).anatomy.tissues.cropped(), 3.0), 18.0)
    brain, centre = tissues.data.sum(axis=3) > 0.5, np.array([28.0, 0, 30])
    radius = np.linalg.norm(tissues.grid.points() - centre, axis=3)
    t1 = np.where(radius < 12, 60, 100 * tissues.data @ T1_CONTRAST) * brain
    away = ndimage.distance_transform_edt(~ndimage.binary_fill_holes(brain), 3)
    directions = np.array([[0, 0, 0], *np.eye(3), *(1 - np.eye(3)) / np.sqrt(2)])
    signal = 100 * np.exp(-(directions**2) @ [1.5, 0.5, 0.5])
    images = {"one/t1": t1, "head": np.where((away > 6) & (away < 13), 130, t1)}
    images |= {"one/seg": radius < 12, "later": radius < 16, "brain": brain}
    for name, data in (images | {"dwi": brain[..., None] * signal}).items():
        write_image(folder / f"{name}.nii", tissues.with_data(data), labels=data.dtype == bool)
    np.savetxt(folder / "dwi.bvec", directions.T)
    np.savetxt(folder / "dwi.bval", [1000 * directions.any(axis=1)])
    dicoms.write_series(folder / "dicom", tissues.with_data(t1))
    dicoms.write_rtstruct(folder / "rs.dcm", {"GTV": dicoms.ball(centre, 12, 2)})
    (folder / "patients").mkdir()
    (folder / "patients/one").symlink_to(folder / "one")
    rows = "date,t1,seg", "2021-03-01,one/t1.nii,one/seg.nii", "2021-06-01,one/t1.nii,later.nii"
    (folder / "visits.csv").write_text("\n".join(rows))


@pytest.mark.slow
def test_no_command_opens_a_connection(offline, tmp_path):
    assert LINES.keys() == COMMANDS.keys()
    write_inputs(tmp_path)
    code = f"""
import sys
from fem_sibia.cli import main
for name, line in {LINES}.items():
    assert main([name, *line.split()]) == 0, name
assert {{"onnxruntime", "pydicom", "dipy"}} <= sys.modules.keys()
import gmsh, SimpleITK, vtkmodules.vtkIOLegacy
"""
    assert offline("-c", code) == []
