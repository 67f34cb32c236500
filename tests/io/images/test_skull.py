import dicoms
import numpy as np
import phantoms
import pytest
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from fem_sibia.errors import InputError, SolverError
from fem_sibia.imaging import intensity, pyramid
from fem_sibia.imaging.image import Grid, Image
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
    monkeypatch.setattr(skull.deepbet, "brain", None)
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
def test_a_head_that_is_no_t1_is_refused_at_once(tmp_path, monkeypatch, header, cause):
    monkeypatch.setattr(skull.deepbet, "brain", None)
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
        (T1, RADIUS < 0, SolverError, "measures 0 mL"),
        (T1, RADIUS < 45, SolverError, "measures 3.. mL"),
        (T1, np.roll(RADIUS < 68, 12, axis=0), SolverError, "is empty to"),
    ],
)
def test_the_brain_that_comes_out_is_checked(monkeypatch, scan, found, error, cause):
    monkeypatch.setattr(skull.deepbet, "brain", lambda x: x.with_data(found))
    with pytest.raises(error, match=cause):
        skull.stripped(scan, None, "a.nii")


@pytest.mark.slow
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


def test_a_tilted_head_in_thick_slices_gives_the_brain_that_its_authors_stripped(data):
    head, theirs = (read_image(data / f"afids/colin27_t1{x}.nii.gz") for x in ("", "_brain"))
    turn = Rotation.from_euler("xz", [15, 10], degrees=True).as_matrix()
    affine = from_matvec(turn @ np.diag([-1, 1, 4]), turn @ [110, -140, -80])
    grid = Grid((220, 250, 48), affine)
    ours = skull.stripped(head.blurred(0.8).resampled(grid), None, "a.nii").data > 0
    theirs = theirs.with_data(theirs.data > 0).resampled(grid).data > 0.5
    # Theirs leaves out the CSF around the brain.
    assert ours[theirs].mean() > 0.985 and theirs[ours].mean() > 0.85
