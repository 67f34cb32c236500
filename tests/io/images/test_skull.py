import numpy as np
import phantoms
import pytest
from scipy import ndimage

from fem_sibia.errors import InputError
from fem_sibia.imaging import intensity, pyramid
from fem_sibia.imaging.image import Image
from fem_sibia.io.images import skull
from fem_sibia.io.images.labels import read_lesion
from fem_sibia.io.images.scans import read_scan
from fem_sibia.io.images.volumes import read_image


def test_a_stripped_scan_needs_no_extra_and_a_head_names_it(monkeypatch):
    monkeypatch.setattr(skull, "find_spec", lambda name: None)
    grid = phantoms.grid(2.0, 200)
    scan = Image(phantoms.scan(grid.points()), grid.affine)
    assert skull.stripped(scan, None, "a.nii") is scan
    outside = ndimage.distance_transform_edt(scan.data == 0, 2)
    head = scan.with_data(np.where((outside > 6) & (outside < 13), 120, scan.data))
    with pytest.raises(InputError, match=r"a.nii.*fem-sibia\[strip\]"):
        skull.stripped(head, None, "a.nii")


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
