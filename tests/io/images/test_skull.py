import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import dicoms
import numpy as np
import phantoms
import pytest
from scipy import ndimage

from fem_sibia.errors import InputError, SolverError
from fem_sibia.imaging import intensity, pyramid
from fem_sibia.imaging.image import Image
from fem_sibia.io.images import skull
from fem_sibia.io.images.labels import read_lesion
from fem_sibia.io.images.scans import read_scan
from fem_sibia.io.images.volumes import read_image, write_image


def test_a_stripped_scan_needs_no_extra_and_a_head_names_it(monkeypatch):
    monkeypatch.setattr(skull, "find_spec", lambda name: None)
    grid = phantoms.grid(2.0, 200)
    scan = Image(phantoms.scan(grid.points()), grid.affine)
    assert skull.stripped(scan, None, "a.nii") is scan
    outside = ndimage.distance_transform_edt(scan.data == 0, 2)
    head = scan.with_data(np.where((outside > 6) & (outside < 13), 120, scan.data))
    with pytest.raises(InputError, match=r"a.nii.*fem-sibia\[strip\]"):
        skull.stripped(head, None, "a.nii")


GRID = phantoms.grid(4.0, 200)
RADIUS = np.linalg.norm(GRID.points() / [1, 1.15, 0.9], axis=-1)


def head(fluid, brain, skull, scalp, air=0):
    layers = [x > RADIUS for x in (25, 68, 76, 84)]
    noise = np.random.default_rng(0).normal(0, 3, GRID.shape) * layers[-1]
    return Image(
        np.float32(np.select(layers, [fluid, brain, skull, scalp], air) + noise), GRID.affine
    )


T1 = head(30, 100, 10, 150)


@pytest.mark.parametrize("offset", [0, 1024])
def test_a_ct_is_refused_by_its_values(monkeypatch, offset):
    monkeypatch.setattr(skull, "_robex", None)
    ct = head(8, 35, 1100, 40, -1000)
    ct = Image(ct.data + offset, np.diag([1.2, 1.2, 1.2, 1]) @ ct.affine)
    with pytest.raises(InputError, match="values of a CT, and an MRI is needed"):
        skull.stripped(ct, None, "a.nii")
    assert not intensity.is_ct(T1.with_data(np.where(T1.data, T1.data / 2, -1000)))


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ({"Modality": "CT"}, "is a CT"),
        ({"EchoTime": 100}, "is no T1"),
        ({"description": "flair_mpr"}, "is no T1"),
        (None, "by its name"),
    ],
)
def test_a_head_that_is_no_t1_is_refused_before_robex_runs(tmp_path, monkeypatch, header, cause):
    monkeypatch.setattr(skull, "_robex", None)
    if header:
        path = dicoms.write_series(tmp_path, T1, enhanced=True, **header)
    else:
        write_image(path := tmp_path / "sub-1_T2w.nii", T1)
    with pytest.raises(InputError, match=cause):
        read_scan(path, strip=True)


@pytest.mark.parametrize(
    ("scan", "found", "error", "cause"),
    [
        (head(250, 100, 10, 150), RADIUS < 68, InputError, "looks like a T2"),
        (T1, RADIUS < 45, SolverError, "measures 3.. mL"),
        (T1, np.roll(RADIUS < 68, 12, axis=0), SolverError, "is empty to"),
    ],
)
def test_the_brain_that_comes_out_is_checked(monkeypatch, scan, found, error, cause):
    monkeypatch.setattr(skull, "_robex", lambda x, _: x.with_data(np.float32(found)))
    with pytest.raises(error, match=cause):
        skull.stripped(scan, None, "a.nii")


def fake_robex(folder, script):
    (folder / "ROBEX").mkdir()
    (folder / "ROBEX/ROBEX").write_text(f"#!/bin/sh\n{script}\n")
    (folder / "ROBEX/ROBEX").chmod(0o755)
    (folder / "__init__.py").touch()
    return SimpleNamespace(origin=folder / "__init__.py")


def test_robex_is_told_no_path_of_the_users(tmp_path, monkeypatch):
    spec = fake_robex(tmp_path, 'echo "$@" > "$RECORD"; cp "$1" "$3"')
    (temporary := tmp_path / "notes tmp").mkdir()
    monkeypatch.setattr(skull, "find_spec", lambda name: spec)
    monkeypatch.setattr(skull.tempfile, "tempdir", str(temporary))
    monkeypatch.setenv("RECORD", str(tmp_path / "words"))
    assert np.array_equal(skull._robex(T1, "a.nii").data, T1.data > 0)
    assert (tmp_path / "words").read_text() == "./head.nii ./brain.nii ./mask.nii 0\n"
    assert not any(temporary.iterdir())


def test_a_killed_process_leaves_neither_robex_nor_the_head(tmp_path):
    (home := tmp_path / "pyrobex").mkdir()
    (temporary := tmp_path / "notes tmp").mkdir()
    fake_robex(home, "echo $$ > started; mv started pid; exec sleep 60")
    code = "import numpy as n; from fem_sibia.io.images import skull as s; "
    code += "s._robex(s.Image(n.ones((4, 4, 4)), n.eye(4)), 'a')"
    environment = os.environ | {"TMPDIR": str(temporary)}
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, env=environment) as process:
        while not (started := list(temporary.glob("*/pid"))) and process.poll() is None:
            time.sleep(0.02)
        robex = Path(f"/proc/{started[0].read_text().strip()}/cwd")
        assert robex.exists() and started[0].with_name("head.nii").exists()
        process.send_signal(signal.SIGKILL)
    deadline = time.monotonic() + 10
    while any(temporary.iterdir()) and time.monotonic() < deadline:
        time.sleep(0.02)
    assert not any(temporary.iterdir()) and not robex.exists()


def test_a_real_head_is_refused_or_stripped_with_its_tumor(data):
    case = data / "dicom_vs001"
    with pytest.raises(InputError, match="still has its skull.*--strip"):
        intensity.check_brain(read_scan(case / "t1"), "t1")
    head = pyramid.binned(read_image(case / "t1"), 1.5)
    tumor = read_lesion(case / "rtstruct.dcm", roi=["TV"], scan=case / "t1").tumor
    brain = skull.stripped(head, tumor, "t1")
    inside = brain.data > 0
    assert 1.4e6 < inside.sum() * head.grid.voxel_volume < 1.7e6
    assert inside[pyramid.binned(tumor, 1.5).data > 0.5].all()
    assert not intensity.is_head(brain)
