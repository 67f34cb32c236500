import csv
import json
import re
import shutil
import time
from pathlib import Path
from unittest.mock import Mock

import dicoms
import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

import fem_sibia
from fem_sibia import InputError, MarginSettings, PlanSettings
from fem_sibia.cli import main
from fem_sibia.imaging import pyramid, tensors
from fem_sibia.imaging.anatomy import T1_CONTRAST
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.io.images.fields import read_field
from fem_sibia.io.images.subjects import read_atlas
from fem_sibia.io.images.volumes import read_image, write_image
from fem_sibia.io.meshes.formats import read_mesh
from fem_sibia.io.runs.checkpoints import Checkpoint, write_checkpoint
from fem_sibia.io.runs.folder import open_run
from fem_sibia.workflows.plan import command
from fem_sibia.workflows.plan.cases import find_cases

pytestmark = pytest.mark.slow

SHIFT, CENTRE = np.array([30.0, -20, 10]), np.array([14.0, 20, 36])
AFFINE = np.diag([-3.0, -3, 3, 1])
AFFINE[:3, 3] = SHIFT + [84, 84, -78]
GRID = Grid((57, 67, 56), AFFINE)
POINTS = GRID.points() - SHIFT
TUMOR = np.linalg.norm(POINTS - CENTRE, axis=-1) < 12
SETTINGS = PlanSettings(resolution=6, estimate=False, margin_mm=15)


@pytest.fixture(scope="module")
def tissues():
    return pyramid.binned(read_atlas(None).anatomy.tissues.cropped(), 2.0).sample(POINTS)


@pytest.fixture(scope="module")
def folder(tissues, tmp_path_factory):
    """The default atlas, shifted and with a tumor by the falx: as DICOM, as NIfTI, and damaged."""
    folder = tmp_path_factory.mktemp("patients")
    scan = Image(np.where(TUMOR, 60, 100 * tissues @ T1_CONTRAST), AFFINE)
    dicoms.write_series(folder / "Roe_X-4711" / "2021-04-05", scan)
    contours = {"GTV": dicoms.ball(CENTRE + SHIFT, 12, 2)}
    dicoms.write_rtstruct(folder / "Roe_X-4711" / "rs.dcm", contours)
    for name in ("=007", "broken"):
        write_image(folder / name / "t1.nii.gz", scan)
        write_image(folder / name / "seg.nii.gz", scan.with_data(TUMOR), labels=True)
    later = np.linalg.norm(POINTS - CENTRE - [18, -18, -9], axis=-1) < 9
    write_image(folder / "=007/recurrence.nii.gz", scan.with_data(later), labels=True)
    (folder / "broken/t1.nii.gz").write_bytes((folder / "broken/t1.nii.gz").read_bytes()[:9000])
    return folder


@pytest.fixture(scope="module")
def cohort(folder, mpiexec, tmp_path_factory):
    """Killed as its first patient has finished a step, and called again on two ranks."""
    out = tmp_path_factory.mktemp("cohort") / "out"
    words = "fem-sibia", "cohort", folder, "-o", out, "--resolution", 6, "--no-estimate"
    process = mpiexec.start(None, *words, "--margin-mm", 15)
    while not list(out.glob("*/couple/result.json")) and process.poll() is None:
        time.sleep(0.1)
    process.kill()
    process.communicate()
    finished = {path: path.stat().st_mtime_ns for path in out.glob("*/scan/result.json")}
    mpiexec(2, *words, "--margin-mm", 15)
    assert finished and finished == {path: path.stat().st_mtime_ns for path in finished}
    return out


def table(out):
    with (out / "cohort.csv").open(encoding="utf-8-sig", newline="") as stream:
        return list(csv.DictReader(stream))


def content(folder):
    files = (x for x in folder.rglob("*") if x.is_file() and "partial" not in str(x))
    files = (x for x in files if x.parent.name != "evaluation")
    return {path: path.read_bytes() for path in files}


def test_the_table_has_a_row_for_each_patient_and_names_the_failure(cohort):
    rows = table(cohort)
    assert [(x["patient"], x["status"]) for x in rows] == [
        ("'=007", "done"),
        ("Roe_X-4711", "done"),
        ("broken", "failed"),
    ]
    assert "t1.nii.gz is cut off" in rows[2]["error"]
    assert [float(x["tumor_ml"]) for x in rows[:2]] == pytest.approx([7.24] * 2, rel=0.1)
    page = (cohort / "report.html").read_text()
    assert page.count("<img") == 2 and "Failed: 3. broken" in page and ">Patient 2<" in page


def test_a_recurrence_that_lies_with_a_patient_is_scored(cohort, folder):
    later = read_image(folder / "=007/recurrence.nii.gz").data > 0
    metrics, (row, other, _) = open_run(cohort).record["metrics"], table(cohort)
    for name in ("ctv", "ctv_model"):
        share = read_image(cohort / f"=007/{name}.nii.gz").data[later].mean()
        assert 0 < share < 1 and metrics[f"covered_{name}"] == pytest.approx(share)
        assert float(row[f"covered_{name}"]) == float(f"{share:.5g}") and not other["covered_ctv"]
    assert metrics["recurrences"] == 1
    assert "Over 1 recurrence" in (cohort / "report.html").read_text()


def test_nothing_from_dicom_names_the_patient_in_a_report_or_a_record(cohort):
    files = [*cohort.rglob("result.json"), *cohort.rglob("report.html")]
    assert len(files) > 15
    for file in files:
        for word in ("Roe_", "X-4711", "2021-04-05"):
            assert word not in file.read_text(), file


def test_a_plans_pages_lead_back_and_show_the_anatomy_to_check(cohort):
    page = (cohort / "=007/report.html").read_text()
    assert '<a href="../report.html">← Back to the cohort' in page
    for name in "frontal lobes", "temporal lobes", "falx", "tentorium":
        assert f"{name}</label>" in page
    for step in "couple", "margin", "meshes":
        assert "Back to the plan" in (cohort / "=007" / step / "report.html").read_text()


def test_the_plan_of_a_dicom_scan(cohort, tissues):
    out = cohort / "Roe_X-4711"
    margin, push = read_image(out / "margin.nii.gz"), read_field(out / "push.nii.gz")
    assert margin.grid.matches(GRID) and push.grid.matches(GRID)
    inside = margin.data > 0
    assert np.array_equal(dicoms.rasterised(out / "rtstruct.dcm", "margin", GRID), inside)
    assert inside[TUMOR].mean() > 0.99
    # It stays on its side of the falx, which the straight margin crosses.
    across = (POINTS[..., 0] < -2) & (POINTS[..., 2] > 36)
    straight = read_image(out / "margin/margin_euclidean_no_barriers.nii.gz").data > 0
    assert (straight & across).sum() > 50 and not (inside & across).any()
    uniform = read_image(out / "margin_euclidean.nii.gz").data > 0
    assert tissues[inside & ~uniform, 1].mean() > tissues[uniform & ~inside, 1].mean() + 0.2
    ventricles = read_mesh(out / "meshes/ventricles.xdmf").points.mean(axis=0)
    original = read_mesh(fem_sibia.meshes.template("ventricles")).points.mean(axis=0)
    assert ventricles - original == pytest.approx(SHIFT, abs=2)


def masks(out, *names):
    return [read_image(out / f"{name}.nii.gz").data > 0 for name in names]


def test_the_targets_and_the_organs(cohort, tissues):
    out = cohort / "=007"
    gtv, ctv, model, ptv = masks(out, "gtv", "ctv", "ctv_model", "ptv")
    away = ndimage.distance_transform_edt(~TUMOR, 3)
    assert np.array_equal(gtv, TUMOR) and away[ctv].max() == pytest.approx(15)
    solid = tissues[..., :2].sum(axis=3) > 0.8
    assert ctv[solid & (away <= 13) & (POINTS[..., 0] > 3)].mean() > 0.98
    across = (POINTS[..., 0] < -2) & (POINTS[..., 2] > 36)
    assert (ptv & across).any() and not ((ctv | model) & across).any()
    assert np.array_equal(ptv, ndimage.distance_transform_edt(~ctv, 3) <= 3)
    assert model.sum() == ctv.sum() and model[ctv & (away <= 5)].all()
    assert tissues[model & ~ctv, 1].mean() > tissues[ctv & ~model, 1].mean() + 0.2
    left, right, stem = masks(out / "organs", "hippocampus_left", "hippocampus_right", "brainstem")
    for organ, centre in (left, (-27, -21, -14)), (right, (27, -21, -14)), (stem, (0, -28, -30)):
        assert POINTS[organ].mean(axis=0) == pytest.approx(centre, abs=4)
    place = open_run(out).record["location"]
    assert (place["side"], next(iter(place["lobes"]))) == ("right", "frontal_lobe")
    assert list(place["organs_mm"]) == ["ventricles"]
    drawn = dicoms.rasterised(cohort / "Roe_X-4711/rtstruct.dcm", "CTV", GRID)
    assert np.array_equal(drawn, *masks(cohort / "Roe_X-4711", "ctv"))


def test_a_resected_patient_with_tensors_and_a_barrier(cohort, folder, tissues, tmp_path):
    """The head has moved between the scans. The plan replaces one that had a tumor to invert."""
    motion = from_matvec(Rotation.from_euler("z", 12, degrees=True).as_matrix(), [5, -8, 4])
    water = tissues @ np.float32([[8, 8, 8, 0, 0, 0], [4, 16, 4, 0, 0, 0], [30, 30, 30, 0, 0, 0]])
    water = water * (tissues.sum(axis=3, keepdims=True) > 0.5) @ tensors.congruence(motion[:3, :3])
    oedema, barrier = ndimage.binary_dilation(TUMOR) & ~TUMOR, abs(POINTS[..., 2] - 20) < 2
    files = {name: tmp_path / f"{name}.nii" for name in ("seg", "tensor", "barrier")}
    write_image(files["tensor"], Image(water, motion @ AFFINE))
    write_image(files["seg"], Image(4 * TUMOR + 2 * oedema, AFFINE), labels=True)
    write_image(files["barrier"], Image(barrier, AFFINE), labels=True)
    out, scan = shutil.copytree(cohort / "=007", tmp_path / "out"), folder / "=007/t1.nii.gz"
    given = files | {"settings": PlanSettings(scheme="brats2024", tensor_format="mrtrix")}
    result = fem_sibia.plan(scan, out, force=True, **given)

    assert not list(out.glob("couple/*"))
    assert "no tumor to invert" in open_run(out).record["notes"][-1]
    assert result.metrics["tensor_turn_deg"] == pytest.approx(12, abs=1)
    moved = read_image(out / "scan/tensor_mrtrix.nii.gz", channels=True)
    white = GRID.points()[tissues[..., 1] > 0.95]
    assert np.median(moved.sample(white), axis=0) == pytest.approx([4, 16, 4, 0, 0, 0], abs=0.5)
    gtv, ctv, model, margin = masks(out, "gtv", "ctv", "ctv_model", "margin")
    assert np.array_equal(gtv, TUMOR) and margin[oedema].all()
    assert not ((ctv | model | margin) & (POINTS[..., 2] < 20) & ~oedema).any()
    assert POINTS[model, 1].std() > 1.15 * POINTS[ctv, 1].std()
    assert fem_sibia.plan(scan, out, resume=True, **given).metrics == result.metrics


def test_the_page_says_where_the_tumor_is_and_opens_on_the_targets(cohort):
    out = cohort / "=007"
    page = (out / "report.html").read_text()
    text = re.sub("</?data>", "", page)
    assert "The GTV lies on the right, in the frontal lobe" in text
    assert "cochleae" in text and not re.search("[ρσ]", text)
    ctv = (read_image(out / "ctv.nii.gz").data > 0).sum() * GRID.voxel_volume / 1000
    assert f"the tentorium: {ctv:.0f} mL" in text
    shown = re.findall(r"checked>.*?</span>(.*?)</label>", page)
    assert shown[:4] == ["GTV", "CTV by the guideline", "CTV by the model", "PTV"]
    links = re.findall(r'<a href="(.*?)"', page)
    assert len(links) == 5 and all((out / link).is_file() for link in links)


def test_a_finished_plan_is_returned_or_refused(cohort, folder, monkeypatch):
    monkeypatch.setattr(command, "couple", None)
    case, out = folder / "=007", cohort / "=007"
    given = {"seg": case / "seg.nii.gz", "settings": SETTINGS}
    found = fem_sibia.plan(case / "t1.nii.gz", out, resume=True, **given)
    assert found.metrics == json.loads((out / "result.json").read_text())["metrics"]
    with pytest.raises(InputError, match="pass --force"):
        fem_sibia.plan(case / "t1.nii.gz", out, **given)


def test_three_ranks_plan_a_dicom_scan_as_one_does(cohort, folder, mpiexec, tmp_path):
    """They replace another patient's plan."""
    case, one = folder / "Roe_X-4711", cohort / "Roe_X-4711"
    out = shutil.copytree(cohort / "=007", tmp_path / "out")
    shutil.rmtree(out / "evaluation")
    words = case / "2021-04-05", "--seg", case / "rs.dcm", "--settings", one / "result.json"
    mpiexec(3, "fem-sibia", "plan", *words, "-o", out, "--force")
    assert {x.relative_to(out) for x in out.rglob("*")} == {
        x.relative_to(one) for x in one.rglob("*")
    }
    assert open_run(out / "couple").record["process"]["ranks"] == 3
    ours, theirs = (open_run(x).record["metrics"] for x in (out, one))
    for name in ("dice_brain", "dice_tumor", "tumor_ml", "geodesic_ml"):
        assert ours[name] == pytest.approx(theirs[name], rel=0.01)
    a, b = (dicoms.rasterised(x / "rtstruct.dcm", "margin", GRID) for x in (out, one))
    assert 2 * (a & b).sum() / (a.sum() + b.sum()) > 0.99


def test_a_forced_plan_that_fails_leaves_the_finished_one_whole(
    cohort, folder, tmp_path, monkeypatch
):
    monkeypatch.setattr(command, "couple", None)
    out, case = shutil.copytree(cohort / "Roe_X-4711", tmp_path / "out"), folder / "Roe_X-4711"
    before, other = content(out), folder / "=007"
    with pytest.raises(TypeError):
        fem_sibia.plan(other / "t1.nii.gz", out, seg=other / "seg.nii.gz", force=True)
    assert content(out) == before
    given = {"seg": case / "rs.dcm", "settings": SETTINGS, "resume": True}
    assert fem_sibia.plan(case / "2021-04-05", out, **given).metrics
    shutil.copytree(cohort / "=007/scan", out / "scan", dirs_exist_ok=True)
    with pytest.raises(InputError, match="scan/ does not match the rest"):
        fem_sibia.plan(case / "2021-04-05", out, **given)


@pytest.mark.parametrize(
    ("change", "redone"),
    [
        (lambda out, other: shutil.rmtree(out), "scan"),
        (lambda out, other: shutil.copytree(other, out / "scan", dirs_exist_ok=True), "scan"),
        (lambda out, other: shutil.copy(other / "seg.nii.gz", out / "scan/brain.nii.gz"), "couple"),
        (lambda out, other: (out / "couple/warp.nii.gz").unlink(), "couple"),
        (lambda out, other: (out / "margin/result.json").unlink(), "margin"),
        (lambda out, other: reset(out / "margin/result.json", margin_mm=5), "margin"),
        (lambda out, other: None, "report"),
    ],
)
def test_a_step_is_done_only_if_its_record_and_its_files_fit(
    cohort, folder, tmp_path, monkeypatch, change, redone
):
    out, case = shutil.copytree(cohort / "=007", tmp_path / "out"), folder / "=007"
    saved = Checkpoint(open_run(out).record, {"done": command._STEPS}, {}, [])
    write_checkpoint(tmp_path / ".out.fem-sibia-partial/checkpoint.npz", saved)
    for path in filter(Path.is_file, out.iterdir()):
        path.unlink()
    change(out, cohort / "Roe_X-4711/scan")
    steps = {"scan": "first.prepare", "couple": "couple", "margin": "margin", "meshes": "_meshes"}
    for step, name in (steps | {"report": "outputs.write_push"}).items():
        monkeypatch.setattr(f"{command.__name__}.{name}", Mock(side_effect=LookupError(step)))
    with pytest.raises(LookupError, match=redone):
        fem_sibia.plan(
            case / "t1.nii.gz", out, seg=case / "seg.nii.gz", settings=SETTINGS, resume=True
        )


def reset(path, **settings):
    record = json.loads(path.read_text())
    path.write_text(json.dumps(record | {"settings": record["settings"] | settings}))


def test_three_ranks_mend_one_patient_and_keep_the_rows_of_the_others(
    cohort, folder, mpiexec, tmp_path
):
    patients, out = (shutil.copytree(x, tmp_path / x.name) for x in (folder, cohort))
    shutil.copy(patients / "=007/t1.nii.gz", patients / "broken")
    dicoms.write_rtstruct(patients / "Roe_X-4711/rs.dcm", {"GTV": dicoms.ball(SHIFT, 9, 2)})
    # As after a failure in a later step, with the scan that has now been replaced.
    shutil.copytree(out / "Roe_X-4711/scan", out / "broken/scan")
    saved = Checkpoint(open_run(out / "Roe_X-4711").record, {"done": ["scan"]}, {}, [])
    write_checkpoint(out / ".broken.fem-sibia-partial/checkpoint.npz", saved)
    shutil.copytree(out / "=007", out / "left")
    before = content(out / "=007") | content(out / "Roe_X-4711")
    words = "--settings", out / "settings.json", "--scheme", "brats2021", "--strict"
    done = mpiexec(3, "fem-sibia", "cohort", patients, "-o", out, *words, check=False)
    assert done.returncode == 1 and "not every patient is done" in done.stderr
    assert content(out / "=007") | content(out / "Roe_X-4711") == before
    kept, changed, mended, left = rows = table(out)
    assert [x["status"] for x in rows] == ["done", "outdated", "done", "outdated"]
    assert "--scheme unset" in kept["warnings"] and "no longer among" in left["error"]
    assert "rs.dcm has changed; call again with --redo Roe_X-4711" in changed["error"]
    assert changed["geodesic_ml"] == table(cohort)[1]["geodesic_ml"]
    for name in ("dice_brain", "tumor_ml", "geodesic_ml"):
        assert float(mended[name]) == pytest.approx(float(kept[name]), rel=0.01)


def test_margin_registers_a_t2_itself_and_follows_a_fibre_atlas(folder, tissues, cohort, tmp_path):
    write_image(tmp_path / "t2.nii", Image(tissues @ np.float32([70, 50, 200]), AFFINE))
    seg, settings = folder / "=007/seg.nii.gz", MarginSettings(margin_mm=15)
    plain = fem_sibia.margin(seg, tmp_path / "plain", t1=tmp_path / "t2.nii", settings=settings)
    ours, planned = (
        read_image(x / "margin.nii.gz").data > 0 for x in (plain.folder, cohort / "=007")
    )
    assert 2 * (ours & planned).sum() / (ours.sum() + planned.sum()) > 0.93

    fibres = np.tile(np.float32([1, 9, 1, 0, 0, 0]), (*GRID.shape, 1))
    write_image(
        tmp_path / "fibres.nii", Image(fibres, AFFINE - np.outer([*SHIFT, 0], [0, 0, 0, 1]))
    )
    options = {"fibre_atlas": tmp_path / "fibres.nii", "t1": plain.folder / "atlas"}
    settings = MarginSettings(margin_mm=15, tensor_format="mrtrix")
    along = fem_sibia.margin(seg, tmp_path / "along", settings=settings, **options)
    longer = read_image(along.folder / "margin.nii.gz").data > 0
    assert POINTS[longer, 1].std() > 1.1 * POINTS[ours, 1].std()


def test_patients_are_found_in_bids(tmp_path):
    names = ["sub-01/ses-a/anat/sub-01_ses-a_T1w", "sub-01/ses-a/anat/sub-01_ses-a_FLAIR"]
    names += [
        f"derivatives/masks/sub-01/ses-a/anat/sub-01_ses-a_desc-{x}_mask"
        for x in ("brain", "tumor")
    ]
    names += ["sub-02/anat/sub-02_T2w", "sub-03/dwi/sub-03_dwi"]
    for name in names:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / f"{name}.nii.gz").touch()
    first, second, third = find_cases(tmp_path, tmp_path / "out")
    assert (first.name, first.scan.name) == ("sub-01_ses-a", "sub-01_ses-a_T1w.nii.gz")
    assert first.seg.name.endswith("tumor_mask.nii.gz")
    assert "segmentation" in second.failure and "no T1w" in third.failure


def test_a_model_file_reaches_the_inversion_and_counts_as_an_input(folder, tmp_path, capsys):
    law = "import fem_sibia\nforms = fem_sibia.Forms(reaction=lambda c: c * (1 - c / {}))\n"
    (file := tmp_path / "law.py").write_text(law.format(0.7))
    words = ["plan", f"{folder}/=007/t1.nii.gz", f"--seg={folder}/=007/seg.nii.gz", "--quiet"]
    words += ["--resolution=8", "--no-estimate", f"--model={file}", f"--out={tmp_path / 'out'}"]
    assert not main(words)
    assert 0.55 < read_image(tmp_path / "out/couple/tumor_atlas.nii.gz").data.max() < 0.71
    assert not main([*words, "--resume"])
    file.write_text(law.format(0.8))
    assert main([*words, "--resume"])
    assert "law.py has changed" in capsys.readouterr().err
