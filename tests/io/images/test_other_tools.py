"""Files as other programs write and name them."""

import gzip
from itertools import permutations

import nibabel as nib
import numpy as np
import phantoms
import pytest
from scipy import ndimage

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Image
from fem_sibia.io.images import subjects
from fem_sibia.io.images.headers import warn_if_itk_differs
from fem_sibia.io.images.labels import read_anatomy, read_lesion
from fem_sibia.io.images.volumes import read_image, write_image
from fem_sibia.io.runs.hashes import hashes_of

GRID = phantoms.grid(3.0)
TISSUES = phantoms.tissues(GRID.points())
KINDS = np.where(TISSUES.sum(axis=3) > 0.5, TISSUES.argmax(axis=3), 3)
AFFINE = np.array([[0, -1.6, 1.2, 30], [0, 1.2, 1.6, -9], [-1, 0, 0, 4], [0, 0, 0, 1]])
VALUES = np.arange(6 * 7 * 8, dtype="<i2").reshape(6, 7, 8)


def save(path, data):
    write_image(path, Image(data.astype(np.float32), GRID.affine))
    return path


def nrrd(path, data, *fields, detached=False):
    *axes, origin = ("({},{},{})".format(*column) for column in AFFINE[:3].T * [-1, -1, 1])
    layered = data.ndim == 4
    lines = ["NRRD0004", f"type: {data.dtype.name}", f"dimension: {data.ndim}", "endian: little"]
    lines += ["space: left-posterior-superior", f"sizes: {' '.join(map(str, data.shape))}"]
    lines += [f"space directions: {'none ' * layered}{' '.join(axes)}", f"space origin: {origin}"]
    lines += [f"kinds: {'list ' * layered}domain domain domain", "encoding: gzip", *fields]
    voxels = gzip.compress(data.tobytes("F"))
    if detached:
        path.with_name("voxels.gz").write_bytes(voxels)
        lines, voxels = [*lines, "data file: voxels.gz"], b""
    path.write_bytes("\n".join([*lines, "", ""]).encode() + voxels)
    return path


def metaimage(path):
    columns, spacing = AFFINE[:3].T * [-1, -1, 1], np.linalg.norm(AFFINE[:3, :3], axis=0)
    numbers = {"DimSize": VALUES.shape, "ElementSpacing": spacing, "Offset": columns[3]}
    numbers["TransformMatrix"] = (columns[:3] / spacing[:, None]).ravel()
    lines = ["ObjectType = Image", "NDims = 3", "BinaryData = True", "ElementType = MET_SHORT"]
    lines += [f"{key} = {' '.join(map(str, values))}" for key, values in numbers.items()]
    path.write_bytes(
        "\n".join([*lines, "ElementDataFile = LOCAL\n"]).encode() + VALUES.tobytes("F")
    )
    return path


def test_nrrd_metaimage_and_newer_mgh_are_placed_as_they_say(tmp_path, caplog):
    mgh = nib.MGHImage(VALUES, AFFINE).to_bytes()
    (tmp_path / "a.mgh").write_bytes((257).to_bytes(4) + mgh[4:])
    paths = [nrrd(tmp_path / "é a.NRRD", VALUES), nrrd(tmp_path / "a.nhdr", VALUES, detached=True)]
    for path in (*paths, metaimage(tmp_path / "a.mha"), tmp_path / "a.mgh"):
        image = read_image(path)
        assert np.array_equal(image.data, VALUES) and np.allclose(image.affine, AFFINE, atol=1e-5)
    assert not caplog.records
    assert len(hashes_of([paths[1]])) == 2


def test_a_cut_off_nrrd_or_metaimage_is_refused(tmp_path):
    for path in (nrrd(tmp_path / "a.nrrd", VALUES), metaimage(tmp_path / "a.mha")):
        path.write_bytes(path.read_bytes()[:-200])
        with pytest.raises(InputError, match=f"{path.name} cannot be read"):
            read_image(path)


def segmentation(path, *names):
    """The first segment in a layer of its own, and the others within it."""
    layers = np.array([VALUES < 100, (VALUES < 30) + 2 * (VALUES // 10 == 3)], np.uint8)
    places = [{"Layer": 0, "LabelValue": 1}, *({"Layer": 1, "LabelValue": n} for n in (1, 2))]
    fields = [
        f"Segment{n}_{key}:={value}"
        for n, name in enumerate(names)
        for key, value in (places[n] | {"ID": n, "Name": name}).items()
    ]
    return nrrd(path, layers, *fields)


def test_slicers_overlapping_segments_are_read_by_their_names(tmp_path):
    lesion = read_lesion(
        segmentation(tmp_path / "a.seg.nrrd", "Edema", "Tumor", "resection cavity")
    )
    assert np.array_equal(lesion.core.data, VALUES < 30)
    assert np.array_equal(lesion.cavity.data, VALUES // 10 == 3)
    assert np.array_equal(lesion.tumor.data + lesion.cavity.data, VALUES < 100)


def test_segments_with_other_names_are_listed(tmp_path):
    path = segmentation(tmp_path / "a.seg.nrrd", "Brain", "Tumor")
    with pytest.raises(InputError, match="1 'Brain', 2 'Tumor'; choose the tumor's with --roi"):
        read_lesion(path)
    assert np.array_equal(read_lesion(path, labels="tumor=2").tumor.data, VALUES < 30)


@pytest.mark.parametrize(
    "names",
    [
        ["c1T1", "c2T1", "c3T1", "wc1T1", "wc2T1", "c4T1"],
        ["p1T1", "p2T1", "p3T1", "p0T1"],
        ["T1_pve_1", "T1_pve_2", "T1_pve_0", "T1_seg", "T1"],
        [f"sub-1{x}_label-{t}_probseg" for x in ("", "_space-MNI") for t in ("GM", "WM", "CSF")],
        ["s01_grey", "s01_white", "s01_CSF"],
    ],
)
def test_the_tissue_maps_of_other_tools(tmp_path, caplog, names):
    tumor = phantoms.ball((25, 20, 10), 12)(GRID.points())
    save(tmp_path / "tumor.nii", tumor)
    for n, name in enumerate(names):
        save(tmp_path / f"{name}.nii", TISSUES[..., n] if n < 3 else KINDS)
    assert subjects.find_scans(tmp_path) is None
    found = subjects.read_patient(tmp_path).anatomy.tissues.data
    assert np.allclose(found, TISSUES * (1 - tumor[..., None]), atol=1e-5)
    assert not caplog.records


def test_without_a_map_csf_fills_the_ventricles(tmp_path):
    for n, name in enumerate(("gm", "wm")):
        save(tmp_path / f"{name}.nii", TISSUES[..., n])
    found = subjects.read_atlas(tmp_path).anatomy.tissues.data
    deep = ndimage.binary_erosion(KINDS < 3, iterations=5)
    assert TISSUES[deep, 2].max() == 1 and np.allclose(found[deep], TISSUES[deep], atol=1e-5)
    assert not found[KINDS == 3].any()


def test_ringing_around_tissue_maps_is_not_brain(tmp_path):
    for n, name in enumerate(("gm", "wm", "csf")):
        save(tmp_path / f"{name}.nii", ndimage.shift((n == KINDS) * 1.0, 0.4).clip(0, 1))
    found = subjects.read_atlas(tmp_path).anatomy.tissues.support()
    assert not found[~ndimage.binary_dilation(KINDS < 3, np.ones((3, 3, 3)), 2)].any()


@pytest.mark.parametrize("order", list(permutations(range(3)))[1:])
def test_tissues_in_any_other_order_are_named(tmp_path, order):
    gm, wm, csf = (np.array([2, 3, 1])[list(order)]).tolist()
    path = save(tmp_path / "labels.nii", np.array([gm, wm, csf, 0])[KINDS])
    mended = f"gm={gm},wm={wm},csf={csf}"
    with pytest.raises(InputError, match=f"another order.* give --atlas-labels {mended}$"):
        subjects.read_atlas(path, flags="--atlas-")
    assert np.array_equal(read_anatomy(path, labels=mended).tissues.data[..., 1], KINDS == 1)
    for name, channel in zip(("gm", "wm", "csf"), order, strict=True):
        save(tmp_path / f"{name}.nii", TISSUES[..., channel])
    wrong = next(n for n in range(3) if order[n] != n)
    names = ("gm", "wm", "csf")
    with pytest.raises(InputError, match=f"swapped.*{names[wrong]}.nii is {names[order[wrong]]}"):
        subjects.read_atlas(tmp_path)


def test_samsegs_head_is_left_out(tmp_path):
    labels = np.array([42, 41, 24, 258])[KINDS]
    labels[0], labels[1], labels[2] = 165, 259, 0
    found = read_anatomy(save(tmp_path / "seg.mgz", labels)).tissues.data
    assert np.array_equal(found, np.eye(4)[KINDS][..., :3])


@pytest.mark.parametrize("fault", [None, "moved", "scaled", "neither"])
def test_a_header_that_itk_places_elsewhere_is_warned_of(tmp_path, caplog, fault):
    ants = pytest.importorskip("ants")
    header = nib.Nifti1Image(VALUES, AFFINE).header
    header.set_qform(AFFINE, 1)
    sforms = {"moved": AFFINE + np.eye(4, k=3) * 9, "scaled": AFFINE @ np.diag([1.1, 1.1, 1.1, 1])}
    header.set_sform(sforms.get(fault, AFFINE), {"moved": 2, "neither": 0}.get(fault, 1))
    header["qform_code"] = fault in (None, "moved")
    nib.save(nib.Nifti1Image(VALUES, None, header), path := tmp_path / "a.nii")
    theirs = ants.transform_index_to_physical_point(ants.image_read(str(path)), [5, 6, 7])
    warn_if_itk_differs(path)
    warned = "ITK and ANTs may place it elsewhere" in caplog.text
    ours = read_image(path).grid.corners()[-1] * [-1, -1, 1]
    assert warned == bool(fault) == (not np.allclose(ours, theirs, atol=1e-3))
