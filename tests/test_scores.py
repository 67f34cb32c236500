"""The benchmarks' scores, held to independent scorers that lie in `tools` beside the real data."""

import json
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import phantoms
import pytest
from scipy import ndimage
from scores import maps, midlines, targets, tumors

from fem_sibia.imaging.image import Grid, Image
from fem_sibia.io.images.fields import write_field
from fem_sibia.io.images.volumes import write_image
from fem_sibia.io.meshes.formats import read_mesh

GRID = Grid(
    (48, 52, 44), np.array([[-1, 0, 0, 24], [0, 0, 1, -22], [0, -1, 0, 26], [0, 0, 0, 1.0]])
)
POINTS = GRID.points()


def away(*centre):
    return np.linalg.norm(POINTS - centre, axis=3)


def noise(seed):
    smooth = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=GRID.shape), 3)
    return smooth / smooth.std()


@pytest.fixture
def agree(data, tmp_path, monkeypatch):
    if not (tools := data.parent / "tools").is_dir():
        pytest.skip("needs the independent scorers, in `tools` beside FEM_SIBIA_TEST_DATA")
    monkeypatch.chdir(tmp_path)

    def check(ours, script, *words, atol=1e-3):
        command = [sys.executable, "-B", tools / script, *words]
        theirs = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
        assert ours and ours == pytest.approx({name: theirs[name] for name in ours}, abs=atol)

    return check


def write(**images):
    for name, values in images.items():
        image = Image(values, GRID.affine)
        write_image(f"{name}.nii.gz", image, labels=values.dtype.kind != "f")
    return [Path(f"{name}.nii.gz") for name in images]


def write_warps():
    for name, size in ("warp", 5.3), ("inverse_warp", -4.1):  # the first folds
        write_field(f"{name}.nii.gz", GRID, lambda x, a=size: a * np.sin(x.points() / 5 + 1))


def test_a_map_between_labelled_brains(agree):
    write_warps()
    parts = (np.digitize(noise(0) + n * noise(1), [-1, 0, 1, 2.9]) + 1 for n in (0, 0.3))
    labels = write(**{x: (away(0, 0, 0) < 17) * next(parts) for x in ("moving", "fixed")})
    ours = maps.labelled(Path(), *labels)
    assert ours["folded_voxels"]
    agree(ours, "score.py", "register", "warp.nii.gz", *labels, "--inverse", "inverse_warp.nii.gz")


def test_a_midline_shift(agree):
    grid = phantoms.grid(4.0, 220.0)
    for name, size in ("inverse_warp", 7.0), ("push", 3.0):

        def bulge(part, size=size):
            away = np.linalg.norm(part.points() - [0, 5, 10], axis=3, keepdims=True)
            return size * np.exp(-((away / 30) ** 2)) * [-1, 0.3, 0.2]

        write_field(f"{name}.nii.gz", grid, bulge)
    agree(midlines.shift(Path()), "score_growth.py", "midline", ".", atol=0.05)


def test_a_map_between_tissues(agree):
    write_warps()
    for n, folder in enumerate(("atlas", "patient")):
        shares = np.exp([3 * noise(m) + n * noise(m + 3) for m in range(3)])
        shares *= (away(0, 0, 0) < 18) / shares.sum(axis=0)
        write(**{f"{folder}/{x}": y for x, y in zip(("gm", "wm", "csf"), shares, strict=True)})
    _, tumor = write(**{"patient/tumor": away(3, 0, 0) < 7, "tumor": np.exp(-away(0, 2, 0) / 9)})
    ours = maps.tissues(Path(), Path("atlas"), Path("patient"), tumor)
    agree(ours, "score.py", "couple", "warp.nii.gz", "atlas", "patient", "--tumor", tumor)


def test_a_pushed_brain(agree):
    write_warps()
    truth = {}
    for n, zone in enumerate(("core", "oedema", "shell")):
        mask = away(0, 0, 0) // 6 == n
        truth |= {f"{zone}_mask": mask, f"{zone}_points": 0.8 * POINTS[mask]}
    np.savez("truth.npz", **truth)
    agree(maps.pushed(Path(), Path()), "pushed_brain.py", "score", "warp.nii.gz", ".", atol=0.006)


def test_a_mesh_of_the_ventricles(agree, data):
    import meshio

    original, labels = data / "abby/ventricles_rigid.xml", data / "ernie/wmparc.mgz"
    mesh = read_mesh(original)
    points = mesh.points + 2.1 * np.sin(mesh.points / 2)
    meshio.write("moved.vtu", meshio.Mesh(points, {"tetra": meshio.read(original).cells[0].data}))
    ours = maps.ventricles(Path("moved.vtu"), original, labels)
    assert ours["inverted_cells"]
    own = "--labels", ",".join(map(str, maps.VENTRICLES)), "--frame", "tkr"
    agree(ours, "score.py", "mesh", "moved.vtu", original, labels, *own)


def test_a_fit_and_a_spread(agree):
    depth = away(2, 1, 0) + 2 * noise(0)
    seg = np.select([depth < 6, depth < 12], [1, 2])
    files = write(c=np.exp(-away(0, 0, 1.1) + noise(1)), seg=seg, t1=1.0 * (away(0, 0, 0) < 20))
    patient, script = tumors.Patient(files[2], files[1]), "score_growth.py"
    agree(patient.fit(files[0]), script, "fit", *files)
    (distance,) = write(distance=(rough := away(0, 0, 0) + noise(2)))
    ours = {"jaccard": patient.spread(rough), "jaccard_euclidean": patient.spread()}
    agree(ours, script, "spread", distance, *files[1:], atol=0.005)  # ties fall by chance


def test_a_forecast(agree):
    depth = away(0, 0, 0) + noise(0)
    visits = [depth < radius for radius in (4, 7, 10, 16)]
    np.savez("truth.npz", tumors=visits, free=noise(1) < 1.5, days=[0, 70, 150])
    (chance,) = write(chance=np.clip((19 - away(1, 0, 0)) / 8, 0, 1) ** 2)
    agree(tumors.forecast(chance, Path()), "growing_brain.py", "score", chance, ".", atol=0.002)


@pytest.mark.parametrize("site", targets.BEYOND)
def test_a_target_and_the_organs(agree, site):
    labels = np.array([2001, 4003, 3005, 8, 253, 16, 17, 53, 4], "i4")[
        (noise(0) * 4).astype(int) % 9
    ]
    np.savez("truth.npz", labels=labels, site=site)
    ctv, seg = write(ctv=away(2, 0, 0) < 16, seg=away(0, 0, 0) < 5)
    agree(targets.target(ctv, seg, labels, site), "barriers.py", "score", ctv, ".")
    write(**{x: np.roll(targets.region(labels, x), 1, 0) for x in targets.REGIONS})
    nib.MGHImage(labels, GRID.affine).to_filename("wmparc.mgz")
    agree(targets.organs(Path(), labels), "barriers.py", "organs", ".", ".")
