import json

import dicoms
import nibabel
import numpy as np
import pytest

import fem_sibia
from fem_sibia import EvaluateSettings, InputError
from fem_sibia.cli import build_parser
from fem_sibia.cli.arguments import settings_from
from fem_sibia.imaging.image import Image
from fem_sibia.io.images.volumes import write_image
from fem_sibia.io.runs.folder import RunFolder

AFFINE = np.diag([1.0, 1, 2, 1])


def slabs(*labels, affine=AFFINE):
    """Each label fills a slab of 0.2 mL."""
    return Image(np.tile(np.array(labels)[:, None, None], (1, 10, 10)), affine)


def write(path, *labels, **options):
    write_image(path, slabs(*labels, **options))
    return path


@pytest.fixture
def plans(tmp_path):
    narrow = write(tmp_path / "Narrow.nii.gz", 1, 1, 1, 0, 0, 0, 0, 0)
    return [narrow, write(tmp_path / "wide.nii", *[255] * 6, 0, 0)]


def score(plans, recurrence, seg=None, **settings):
    given = {"recurrence": recurrence, "seg": seg, "settings": EvaluateSettings(**settings)}
    return fem_sibia.evaluate(plans, recurrence.parent / "out", force=True, **given)


def test_three_ranks_score_the_recurrence_and_its_new_growth(plans, tmp_path, mpiexec):
    later = write(tmp_path / "later.nii", 0, 1, 1, 1, 0, 0, 1, 0)
    seg = write(tmp_path / "seg.nii", 4, 1, 2, 0, 0, 0, 0, 0)
    words = *plans, "--recurrence", later, "--seg", seg, "--scheme", "brats2024"
    said = mpiexec(3, "fem-sibia", "evaluate", *words, "-o", tmp_path / "out").stderr
    metrics = json.loads((tmp_path / "out/result.json").read_text())["metrics"]
    expected = {"recurrence_ml": 0.8, "new_growth_ml": 0.6, "Narrow_ml": 0.6, "wide_ml": 1.2}
    expected |= {"covered_Narrow": 2 / 4, "covered_wide": 3 / 4}
    expected |= {"growth_covered_Narrow": 1 / 3, "growth_covered_wide": 2 / 3}
    assert {key: metrics[key] for key in expected} == pytest.approx(expected)
    for text in (said, (tmp_path / "out/report.html").read_text()):
        assert "covers 75.0% of it, and 66.7% of the new growth" in text


@pytest.mark.parametrize(
    ("name", "labels", "settings", "active"),
    [
        ("recurrence_preop", (4, 1, 3, 3, 3, 2, 2, 0), {}, 1 / 3),
        ("segm_rec", (0, 4, 1, 1, 1, 3, 3, 0), {}, 1 / 3),
        ("later", (0, 1, 4, 4, 4, 2, 2, 0), {"recurrence_scheme": "brats2021"}, 1 / 3),
        ("later", (0, 7, 7, 7, 7, 9, 9, 0), {"recurrence_labels": "core=7,oedema=9"}, 2 / 4),
    ],
)
def test_the_enhancing_tumor_counts_and_a_cavity_never(plans, name, labels, settings, active):
    later = write(plans[0].with_name(f"{name}.nii.gz"), *labels)
    metrics = score(plans[0], later, **settings).metrics
    assert metrics["covered_Narrow"] == pytest.approx(active)
    assert metrics["whole_covered_Narrow"] == pytest.approx(2 / 6)


def test_a_plan_is_placed_by_its_header_on_a_grid_that_is_nested(tmp_path):
    later = write(tmp_path / "later.nii", 0, 0, 1, 1, 1, 1, 0, 0)
    flipped, coarse = AFFINE * [-1, 1, 1, 1], AFFINE * [2, 1, 1, 1]
    flipped[0, 3], coarse[0, 3] = 2, 0.5
    result = score(write(tmp_path / "a.nii", 1, 1, 0, affine=flipped), later)
    assert result.metrics["covered_a"] == 0.25 and not result.warnings
    result = score(write(tmp_path / "a.nii", 1, 1, 0, 0, affine=coarse), later)
    assert result.metrics["covered_a"] == 0.5 and result.metrics["a_ml"] == pytest.approx(0.8)
    assert "no plan covers any" in score(write(tmp_path / "a.nii", 1, 0), later).warnings[0]


@pytest.mark.parametrize("shift", [0.3, 2])
def test_a_recurrence_from_another_grid_needs_the_users_word(plans, tmp_path, shift):
    moved = AFFINE + np.outer([shift, 0, 0, 0], [0, 0, 0, 1])
    later = write(tmp_path / "later.nii", 1, 1, 0, 0, 0, 0, 0, 0, affine=moved)
    with pytest.raises(InputError, match=r"not known to be aligned.*warp --labels.*--aligned"):
        score(plans, later)
    assert score(plans, later, aligned=True).metrics["covered_wide"] == 1


def test_a_run_knows_its_brain_and_its_frame_of_reference(tmp_path):
    ball = {"GTV": dicoms.ball(np.array([3.0, 4, 8]), 2, 1)}
    with RunFolder(tmp_path / "plan", command="plan", settings=None, inputs={}) as run:
        run.path("scan").mkdir()
        write(run.path("scan/brain.nii.gz"), *np.arange(12) < 7)
        write(run.path("ctv.nii.gz"), *np.arange(12) < 7)
        dicoms.write_rtstruct(run.path("rtstruct.dcm"), ball)
        run.finish(run.record(metrics={}))
    later = dicoms.write_rtstruct(tmp_path / "later.dcm", ball)
    assert score(tmp_path / "plan", later).metrics["covered_ctv"] == 1
    with pytest.raises(InputError, match="not known to be aligned"):
        score(write(tmp_path / "mask.nii", *np.arange(12) < 7), later)
    with pytest.raises(InputError, match="100% of it lies outside the brain"):
        score(tmp_path / "plan", write(tmp_path / "later.nii", *np.arange(12) > 8))


def test_the_page_shows_no_name_of_a_file_or_a_folder(tmp_path):
    names = "Miller/ctv.nii", "Okafor/ctv.nii", "Okafor/ptv.nii", "Okafor/ctv_Tanaka.nii"
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        write(tmp_path / name, 1, 0, 0)
    result = score([tmp_path / x for x in names], write(tmp_path / "Rossi.nii", 0, 0, 1))
    assert {"covered_Miller_ctv", "covered_ctv_Tanaka"} < result.metrics.keys() and result.warnings
    page = (result.folder / "report.html").read_text()
    assert not [x for x in ("Miller", "Okafor", "Tanaka", "Rossi") if x in page]
    assert all(f"covered_{x}" in page for x in ("plan_2_ctv", "ptv", "plan_4"))


def test_the_folders_of_two_plans_and_images_in_memory(tmp_path):
    for count, name in enumerate("ab", 2):
        with RunFolder(tmp_path / name, command="plan", settings=None, inputs={}) as run:
            for stem, length in {"gtv": 1, "ctv": count, "brain_mask": 5}.items():
                write(run.path(f"{stem}.nii.gz"), *np.arange(6) < length)
            run.finish(run.record(metrics={}))
    later = write(tmp_path / "later.nii", 1, 1, 1, 1, 1, 0)
    metrics = score([tmp_path / "a", tmp_path / "b"], later).metrics
    shares = {key: x for key, x in metrics.items() if key.startswith(("covered", "growth"))}
    assert list(shares.values()) == [2 / 5, 1 / 4, 3 / 5, 2 / 4] and "covered_b_ctv" in shares
    mine = nibabel.Nifti1Image(slabs(1, 0, 0).data.astype("u1"), AFFINE)
    assert score({"mine": mine}, later).metrics["covered_mine"] == 1 / 5


def test_structure_sets_in_one_frame_of_reference(tmp_path):
    drawn = {"CTV 60": 10, "BODY": 14}
    drawn = {name: dicoms.ball(np.zeros(3), radius, 1) for name, radius in drawn.items()}
    plan = dicoms.write_rtstruct(tmp_path / "plan.dcm", drawn)
    ball = {"GTV": dicoms.ball(np.array([10.0, 0, 0]), 6, 1)}
    result = score(plan, dicoms.write_rtstruct(tmp_path / "later.dcm", ball))
    # The lens that two balls share, if the smaller is centred on the larger's surface.
    assert result.metrics["covered_CTV_60"] == pytest.approx(1 / 2 - 3 * 6 / 160, abs=0.02)
    assert "covered_BODY" not in result.metrics and not result.warnings
    other = dicoms.write_rtstruct(tmp_path / "later.dcm", ball, "9.9", FrameOfReferenceUID="9.9")
    with pytest.raises(InputError, match="another frame of reference"):
        score(plan, other)


def test_every_focus_that_a_repeated_flag_names_is_scored(tmp_path):
    plan = dicoms.write_rtstruct(tmp_path / "plan.dcm", {"CTV": dicoms.ball(np.zeros(3), 10, 1)})
    foci = {
        "far": dicoms.ball(np.array([30.0, 0, 0]), 10, 1),
        "near": dicoms.ball(np.zeros(3), 5, 1),
    }
    later = dicoms.write_rtstruct(tmp_path / "later.dcm", foci)
    words = [f"--recurrence={later}", *(f"--recurrence-roi={name}" for name in foci)]
    arguments = build_parser("evaluate").parse_args(["evaluate", str(plan), *words, "-o", "out"])
    roi = settings_from(arguments, EvaluateSettings).recurrence_roi
    assert score(plan, later, recurrence_roi=roi).metrics["covered_CTV"] == pytest.approx(
        1 / 9, 0.05
    )


@pytest.mark.parametrize(
    ("plan", "later", "settings", "cause"),
    [
        ((1, 0.4), (3, 3), {}, "is no mask, but has values from 0.4 to 1"),
        ((0, 0), (3, 3), {}, "plan.nii is empty"),
        ((1, 0), (0, 0), {}, "the tumor is empty"),
        ((1, 0), (4, 2), {}, "only oedema.*--recurrence-labels tumor=2$"),
        ((1, 0), (5, 9), {}, "with --recurrence-labels"),
        ((1, 0), (3, 3), {"labels": "core=3"}, "--labels is for --seg"),
    ],
)
def test_what_cannot_be_scored(tmp_path, plan, later, settings, cause):
    later = write(tmp_path / "recurrence_preop.nii", *later)
    with pytest.raises(InputError, match=cause):
        score(write(tmp_path / "plan.nii", *plan), later, **settings)
    assert not (tmp_path / "out").exists()


def test_the_published_plans_of_a_real_patient(data, tmp_path):
    case = data / "gliodil_001"
    plans, later = sorted(case.glob("plan_*")), case / "seg_recurrence.nii.gz"
    metrics = fem_sibia.evaluate(plans, tmp_path / "out", recurrence=later).metrics
    assert metrics["covered_plan_standard"] == 1
    assert metrics["covered_plan_weidner"] == pytest.approx(0.992, abs=5e-4)
    assert metrics["plan_standard_ml"] == pytest.approx(350.8, abs=0.05)
