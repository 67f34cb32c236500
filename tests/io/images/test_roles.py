"""What the names of structures and of a `dseg.tsv`'s labels mean."""

from contextlib import suppress

import dicoms
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Image
from fem_sibia.imaging.lesions import TUMOR_ROLES
from fem_sibia.io.images import bids, names, roles
from fem_sibia.io.images.labels import read_lesion
from fem_sibia.io.images.scoring import read_recurrence
from fem_sibia.io.images.segments import NothingMarked
from fem_sibia.io.images.volumes import write_image

NAMES = {
    "tumor": "Unresected tumor; non-resected tumour; Residual tumor after resection; GTV_boost; "
    "GTVp; Meningioma; Glioblastoma; tumor+edema; Tumor without edema; GTV and cavity; WholeTumor",
    "oedema": "Edema_FLAIR; Ödem; Œdème; peritumoral oedema; GTV_FLAIR; tumor edema; "
    "Surrounding non-enhancing FLAIR hyperintensity",
    "cavity": "Resection cavity; resection; Tumor bed; cavity_postop; resected tumor",
    "enhancing": "ET; contrast-enhancing tumor; EnhancingTumor",
    "necrosis": "NCR/NETC; Non-enhancing tumor core; Nekrose; necrotic tumor core",
    "core": "TumorCore; enhancing and necrotic",
    None: "hematoma; Haematoma_postop; hygroma; Cavity_Oral; radiation necrosis; stroke lesion; "
    "non-tumor; Brain-GTV; Brain without tumor; PTV_60; mass effect; Massa intermedia; Stroma",
}


@pytest.mark.parametrize("role", NAMES)
def test_names(role):
    own = NAMES[role].split("; ")
    assert {name: roles.likely_role(name) for name in own} == dict.fromkeys(own, role)


def structures(tmp_path, **balls):
    """Each ball has its distance from the origin and its radius."""
    drawn = {name: dicoms.ball(np.array([x, 0.0, 0]), r, 1) for name, (x, r) in balls.items()}
    return dicoms.write_rtstruct(tmp_path / "rs.dcm", drawn)


@pytest.mark.parametrize(
    ("balls", "core", "whole"),
    [
        ({"GTV": (0, 6), "Edema_FLAIR": (0, 10)}, 6**3, 10**3),
        ({"TV": (0, 6), "Ödem": (0, 10)}, 6**3, 10**3),
        ({"GTV": (0, 6), "Necrosis": (0, 3), "Edema": (0, 10)}, 6**3, 10**3),
        ({"GTV": (0, 6), "Enhancing": (0, 4)}, 6**3, 6**3),
        ({"Whole tumor": (0, 10), "Tumor core": (0, 6)}, 6**3, 10**3),
        ({"Met 1": (0, 6), "Enhancing nodule": (20, 6)}, 2 * 6**3, 2 * 6**3),
        ({"Unresected tumor": (0, 6), "Cavity_post": (20, 8)}, 6**3, 6**3),
    ],
)
def test_chosen_structures_keep_the_meaning_of_their_names(tmp_path, balls, core, whole):
    lesion = read_lesion(structures(tmp_path, **balls), roi=list(balls))
    found = [
        x.data.sum() * x.grid.voxel_volume for x in (lesion.core or lesion.tumor, lesion.tumor)
    ]
    assert found == pytest.approx(np.multiply([core, whole], 4 / 3 * np.pi), rel=0.05)


def test_a_lone_hematoma_is_no_tumor(tmp_path):
    with pytest.raises(InputError, match="choose the tumor's with --roi"):
        read_lesion(structures(tmp_path, hematoma=(0, 6)))


def test_a_set_whose_tumor_is_not_drawn_marks_nothing(tmp_path):
    drawn = {"GTV": [], "Brainstem": dicoms.ball(np.zeros(3), 5, 1)}
    with pytest.raises(NothingMarked):
        read_lesion(dicoms.write_rtstruct(tmp_path / "rs.dcm", drawn))
    with pytest.raises(InputError) as caught:
        read_lesion(dicoms.write_rtstruct(tmp_path / "b.dcm", drawn | {"Herd": drawn["Brainstem"]}))
    assert not isinstance(caught.value, NothingMarked)


def test_a_focus_is_scored_beside_one_that_is_called_enhancing(tmp_path):
    balls = {"Recurrence": (0, 6), "Enhancing nodule": (20, 6)}
    later = read_recurrence(structures(tmp_path, **balls), None, None, list(balls))
    assert np.array_equal(later.active.data, later.whole.data)


def dseg(folder, table, present=(1, 2)):
    rows = [f"{n}\t{name}" for n, name in table.items()]
    (folder / "dseg.tsv").write_text("\n".join(["index\tname", *rows]))
    data = np.tile(np.array([0, *present])[:, None, None], (1, 4, 4))
    write_image(folder / "sub-1_dseg.nii", Image(data, np.eye(4)), labels=True)
    return folder / "sub-1_dseg.nii"


@pytest.mark.parametrize(("name", "voxels"), [("hematoma", 16), ("Unresected tumor", 32)])
def test_a_table_says_which_labels_are_tumor(tmp_path, name, voxels):
    lesion = read_lesion(dseg(tmp_path, {1: "tumor", 2: name}))
    assert lesion.tumor.data.sum() == voxels and lesion.cavity is None


@pytest.mark.parametrize("name", ["satellite", "Herd 2", "cyst", "NET", ""])
def test_a_label_with_an_unknown_name_is_not_dropped(tmp_path, name):
    path = dseg(tmp_path, {1: "tumor", 2: name})
    with pytest.raises(InputError, match=r"do not say whether they are tumor.*--labels"):
        read_lesion(path)
    assert read_lesion(path, labels="tumor=1+2").tumor.data.sum() == 32


def test_a_table_may_list_a_tumor_that_its_image_lacks(tmp_path):
    table = {2: "Left-Cerebral-White-Matter", 25: "Left-Lesion", 600: "Tumor"}
    assert not bids.shows_tumor(dseg(tmp_path, table, (2,)))
    assert bids.shows_tumor(dseg(tmp_path, table, (2, 600)))


WORDS = st.sampled_from(
    [
        "tumor",
        "edema",
        "GTV",
        "cavity",
        "non",
        "un",
        "resected",
        "and",
        "without",
        "core",
        "2",
        "_",
        "é",
    ]
)


@given(st.text() | st.lists(WORDS).map(" ".join))
@example("segmentation" * 40 + "x")
def test_any_name_has_at_most_one_meaning(name):
    likely = roles.likely_role(name)
    assert likely in (*TUMOR_ROLES, "cavity", None) and roles.role(name) in (likely, None)
    assert not (likely and (roles.is_other(name) or roles.is_nondescript(name)))


CELLS = st.sampled_from(["index", "name", "1", "2", "-1", "1.0", "²", "tumor", '"', "n/a", ""])
ROWS = st.lists(st.lists(CELLS, max_size=3).map("\t".join), max_size=4)


@given(st.binary() | ROWS.map(lambda rows: "\n".join(["index\tname", *rows]).encode()))
@example(b"\xef\xbb\xbfindex\tname\r\n1\ttumor\r\n2\tedema, vasogenic\r\n")
def test_any_table_gives_a_tumor_or_is_refused(tmp_path, content):
    path = dseg(tmp_path, {})
    (tmp_path / "dseg.tsv").write_bytes(content)
    with suppress(InputError):
        assert read_lesion(path).tumor.data.sum() in (16, 32)


PARTS = ["gm", "wm", "c1", "c2", "t1", "seg", "dseg", "rec", "run-", "1", "²", "_", "-", "(", "İ"]
STEMS = st.lists(st.sampled_from(PARTS), min_size=1, max_size=4).map("".join)


@given(st.sets(st.tuples(STEMS, st.sampled_from([".nii", ".NII.GZ", ".tsv"])).map("".join)))
def test_any_folder_gives_files_of_its_own_or_is_refused(tmp_path_factory, files):
    folder = tmp_path_factory.mktemp("case")
    for name in files:
        (folder / name).touch()
    with suppress(InputError):
        found = [*names.tissue_maps(folder), *names.recurrences(folder)]
        found += [names.find_anatomical(folder), *map(bids.label_table, folder.iterdir())]
        assert {x.name for x in found if x} <= files
