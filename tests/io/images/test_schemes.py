"""How a segmentation's numbers are told, and that it means the same to every reader."""

from contextlib import suppress
from itertools import product

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.io.images.labels import read_anatomy, read_lesion
from fem_sibia.io.images.pet import read_uptake
from fem_sibia.io.images.schemes import SCHEMES, parse_labels, spell
from fem_sibia.io.images.scoring import read_recurrence
from fem_sibia.io.images.segments import NothingMarked
from fem_sibia.io.images.volumes import read_labels, write_image

GRID = Grid((32, 32, 32), np.eye(4))
POINTS = GRID.points() - 15.5
RADIUS = np.linalg.norm(POINTS, axis=-1)
NECROSIS, CORE, WHOLE = RADIUS < 5, RADIUS < 9, RADIUS < 14


@pytest.fixture
def write(tmp_path):
    """Write three nested balls with the given labels, or else the given voxels."""

    def written(*labels, name="seg.nii", data=None):
        data = np.select([NECROSIS, CORE, WHOLE], labels) if data is None else data
        write_image(tmp_path / name, Image(data, GRID.affine))
        return tmp_path / name

    return written


def table(image, *names):
    rows = [f"{n}\t{name}" for n, name in enumerate(names, 1)]
    image.with_suffix(".tsv").write_text("\n".join(["index\tname", *rows]))
    return image


@pytest.mark.parametrize(
    "labels",
    [(1, 3, 2), (2, 3, 1), (1, 2, 3), (2, 1, 3), (1, 1, 2), (2, 2, 1), (3, 3, 2), (2, 2, 3)],
)
def test_the_label_that_surrounds_the_others_is_the_oedema(write, labels):
    lesion = read_lesion(write(*labels))
    assert np.array_equal(lesion.core.data, CORE) and np.array_equal(lesion.tumor.data, WHOLE)


def test_a_core_that_is_in_doubt_is_refused_unless_only_the_whole_is_needed(write):
    beside = CORE * (2 - NECROSIS) + 3 * (WHOLE & ~CORE & (POINTS[..., 0] > 8))
    foci = (np.abs(POINTS[..., 1:]).max(axis=-1) < 4) * np.sign(np.trunc(POINTS[..., 0] / 6))
    rim = CORE * (3 - 2 * NECROSIS)  # BraTS's without oedema, or DeepBraTumIA's without necrosis
    for data in (beside, foci % 3, rim):
        path = write(data=data)
        with pytest.raises(InputError, match=r"in doubt which is the tumor's core.*--labels"):
            read_lesion(path)
        assert np.array_equal(read_lesion(path, needed="tumor").tumor.data, data > 0)
    assert np.array_equal(read_lesion(write(data=beside), scheme="proteas").core.data, CORE)


@pytest.mark.parametrize("labels", [(1, 2, 3), (2, 1, 3)])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("seg.nii", {"scheme": "brats2023"}),
        ("seg.nii", {"scheme": "decathlon"}),
        ("seg.nii", {"labels": "core=1+3,oedema=2"}),
        ("BraTS-GLI-00001-000-seg.nii", {}),
    ],
)
def test_shapes_refute_a_scheme_that_was_named(write, labels, name, options):
    with pytest.raises(InputError, match=r"label 3 surrounds it.*--labels core=1\+2,oedema=3 "):
        read_lesion(write(*labels, name=name), **options)


def test_a_speck_of_oedema_within_the_core_refutes_nothing(write):
    lesion = read_lesion(write(data=CORE * (1 + (RADIUS < 2))), scheme="brats2023")
    assert np.array_equal(lesion.tumor.data, CORE) and lesion.core is None


@pytest.mark.parametrize(
    ("labels", "options"), [((0, 2, 1), {}), ((0, 7, 9), {"labels": "core=7,oedema=9"})]
)
@pytest.mark.parametrize("needed", ["tumor", "core", "enhancing"])
def test_a_core_includes_what_it_encloses(write, labels, options, needed):
    lesion = read_lesion(write(*labels), needed=needed, **options)
    assert np.array_equal(lesion.core.data, CORE) and np.array_equal(lesion.tumor.data, WHOLE)


@pytest.mark.parametrize("value", [1, 255, 0.75])
def test_a_hollow_mask_is_filled_but_only_its_rim_is_scored(write, value):
    path = write(0, value, 0)
    assert np.array_equal(read_lesion(path).tumor.data >= 0.5, CORE)
    later = read_recurrence(path, None, None, ())
    assert np.array_equal(later.active.data, CORE & ~NECROSIS)
    assert np.array_equal(later.whole.data, CORE)


def test_a_cavity_stays_one_within_a_core(write):
    lesion = read_lesion(write(4, 3, 2), scheme="brats2024")
    assert np.array_equal(lesion.cavity.data, NECROSIS)
    assert np.array_equal(lesion.core.data, CORE & ~NECROSIS)


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        ((1, 2, 0), {"scheme": "proteas"}),
        ((2, 1, 3), {"scheme": "deepbratumia"}),
        ((5, 6, 7), {"labels": "necrosis=5,enhancing=6,oedema=7"}),
        ((5, 6, 7), {"labels": "necrosis=5,core=6,oedema=7"}),
        ((2, 1, 3), {}),
    ],
)
def test_the_enhancing_tumor_is_the_same_to_a_score_and_to_a_pet(write, labels, options):
    path = table(write(*labels, name="a_dseg.nii"), "enhancing tumor", "necrosis", "oedema")
    later = read_recurrence(path, options.get("scheme"), options.get("labels"), ())
    assert np.array_equal(later.active.data, CORE & ~NECROSIS)
    pet = write(data=np.float32(50 - RADIUS), name="pet.nii")
    known = read_uptake(pet, read_lesion(path, **options)).resampled(GRID).data > 0.01
    assert np.array_equal(known, later.whole.data & ~NECROSIS)


@pytest.mark.parametrize(
    ("labels", "scheme", "given"),
    [
        ((1, 1, 2), None, None),
        ((1, 1, 2), "brats2023", None),
        ((1, 1, 0), "brats2021", None),
        ((2, 2, 2), None, "core=1,oedema=2"),
    ],
)
def test_a_recurrence_with_no_enhancing_label_is_not_scored(write, labels, scheme, given):
    with pytest.raises(InputError, match="shows no enhancing tumor"):
        read_recurrence(write(*labels), scheme, given, ())


def test_a_recurrence_whose_enhancing_label_is_in_doubt_is_not_scored(write):
    with pytest.raises(InputError, match=r"core=1\+2,oedema=3.*scheme proteas or deepbratumia"):
        read_recurrence(write(2, 1, 3), None, None, ())


def test_only_a_file_that_marks_nothing_says_so(write):
    with pytest.raises(NothingMarked):
        read_lesion(write(0, 0, 0), labels="tumor=1")
    with pytest.raises(InputError) as caught:
        read_lesion(write(2, 2, 2), labels="tumor=1")
    assert not isinstance(caught.value, NothingMarked)


def test_a_table_names_the_tissues_too(write):
    path = table(write(2, 1, 3, name="a_dseg.nii"), "Gray Matter", "White Matter", "CSF")
    assert np.array_equal(read_anatomy(path).tissues.data[..., 1], NECROSIS)


@pytest.mark.parametrize(
    ("name", "core_ml"),
    [
        ("proteas/2020-01-07/seg.nii.gz", 2.18),
        ("proteas/2020-11-10/seg.nii.gz", 0.20),
        ("glioma_thick_slices/seg.nii.gz", 45.94),
        ("glioma_du7294/seg.nii.gz", 9.28),
        ("glioma_msd001/seg.nii.gz", 58.67),
        ("brats2021/BraTS2021_01484/BraTS2021_01484_seg.nii.gz", 135.04),
    ],
)
def test_real_cores_are_found_with_no_flag(data, name, core_ml):
    core = read_lesion(data / name).core
    assert core.data.sum() * core.grid.voxel_volume / 1000 == pytest.approx(core_ml, abs=0.01)


@pytest.mark.slow
def test_real_tumors_in_any_numbering_are_read_rightly_or_refused(data, tmp_path):
    own = {"proteas": "proteas", "msd001": "decathlon", "thick": "hdglio", "gliodil": "gliodil"}
    numberings = ("brats2023", "decathlon", "proteas", "deepbratumia")
    files, right = [*data.rglob("*seg.nii.gz"), data / "gliodil_001/seg_preop.nii.gz"], 0
    for file, numbering in product(files, numberings):
        scheme = next((x for word, x in own.items() if word in str(file)), "brats2021")
        image, labels = read_labels(file).cropped(), np.zeros(5, int)
        numbers = {role: x for x, role in parse_labels(SCHEMES[numbering]).items()}
        for label, role in parse_labels(SCHEMES[scheme]).items():
            labels[label] = numbers[role]
        write_image(path := tmp_path / "seg.nii", image.with_data(labels[image.data]))
        true = read_lesion(path, scheme=numbering).core.data
        try:
            assert np.array_equal(read_lesion(path).core.data, true)
            right += 1
        except InputError:
            assert set(labels[np.unique(image.data)]) == {0, 1, 3}
        if numbers["oedema"] != 2 and 2 in labels[image.data]:
            with pytest.raises(InputError, match="surrounds it"):
                read_lesion(path, scheme="brats2023")
    assert right > 0.9 * len(files) * len(numberings)


PIECES = ["core", "oedema", "gm", "background", "=", "=", "+", "-", ",", " ", "0", "1", "27", "²"]


@given(st.text() | st.lists(st.sampled_from(PIECES)).map("".join))
@example("core=" + "1" * 5000)
@example(SCHEMES["gliodil"])
def test_any_text_gives_labels_that_can_be_spelled_again_or_is_refused(text):
    with suppress(InputError):
        meanings = parse_labels(text)
        assert 0 not in meanings
        assert not meanings or parse_labels(spell(meanings, list(meanings))) == meanings


@given(st.tuples(*[st.sampled_from([0, 1, 2, 3, 4, 5, 41, 255, -1, 0.4, 1e10])] * 3), st.data())
def test_any_image_gives_a_core_within_its_tumor_or_is_refused(write, labels, data):
    scheme = data.draw(st.none() | st.sampled_from(sorted(SCHEMES)))
    with suppress(InputError):
        lesion = read_lesion(write(*labels), scheme=scheme, resected=True)
        assert 0 <= lesion.tumor.data.min() <= lesion.tumor.data.max() <= 1
        assert not lesion.core or (lesion.core.data <= lesion.tumor.data).all()
