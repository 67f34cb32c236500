"""A tumor that `grow` makes in the default atlas, seen at 3 mm in several poses."""

import csv
import json
import re
import shutil
from dataclasses import replace

import numpy as np
import phantoms
import pytest
from nibabel.affines import from_matvec
from rtdoses import write_rtdose
from scipy import ndimage
from scipy.spatial.transform import Rotation

import fem_sibia
from fem_sibia import ForecastSettings, GrowSettings, InputError
from fem_sibia.cli import main
from fem_sibia.imaging.anatomy import T1_CONTRAST, Anatomy
from fem_sibia.imaging.image import Image, transform
from fem_sibia.imaging.pyramid import binned, padded
from fem_sibia.io.images.subjects import read_atlas
from fem_sibia.io.images.volumes import read_image, write_image
from fem_sibia.io.runs.folder import open_run
from fem_sibia.io.visits import ListedVisit, read_diary
from fem_sibia.workflows.forecast import command, doses, scans
from fem_sibia.workflows.forecast.scans import Seen
from fem_sibia.workflows.plan import cases, series
from fem_sibia.workflows.tumor.patients import write_anatomy

RHO, K, AGE, DAYS, AHEAD = 0.03, 0.25, 300, (0, 60, 120), 90
QUICK = ForecastSettings(days=AHEAD, resolution=3, members=8, prior="steady", threshold_error=0.2)
"""The thresholds are the true ones, so they are given a small error."""
DATES = ("2021-03-01", "2021-04-30", "2021-06-29")


def pose(n):
    return from_matvec(
        Rotation.from_euler("z", 4 * n, degrees=True).as_matrix(), [5 * n, -3 * n, n]
    )


def table(path, *visits):
    rows = [f"{day},t1_{n}.nii,seg_{n}.nii" for day, n in visits]
    path.write_text("\n".join(["date,t1,seg", *rows]))
    return path


@pytest.fixture(scope="module")
def tissues():
    return binned(read_atlas(None).anatomy.tissues.cropped(9), 3.0)


@pytest.fixture(scope="module")
def folder(tmp_path_factory, tissues):
    """Visits 0 to 2, and 3 for the future."""
    folder = tmp_path_factory.mktemp("forecast")
    write_anatomy(folder / "atlas", Anatomy(tissues))
    file = {"format_version": 3, "units": {"time": "day"}, "rho": RHO, "diffusivity": K}
    file |= {"grey_growth": 1, "grey_diffusion": 0.25, "sulci": 0.1, "atlas": "atlas"}
    file |= {"seed": [{"centre": [28, 0, 30], "sigma": 3, "weight": 1}], "resolution": 3}
    (folder / "true.json").write_text(json.dumps(file))
    for n, day in enumerate([*DAYS, DAYS[-1] + AHEAD]):
        settings = GrowSettings(days=AGE + day)
        true = fem_sibia.grow(folder / "true.json", folder / "true", settings=settings, force=True)
        c, affine = true.image("tumor").get_fdata(), pose(min(n, 2)) @ tissues.affine
        labels = np.select([c > 0.9, c > 0.5], [1, 2])
        scan = tissues.data @ T1_CONTRAST * np.where(labels, 70, 100)
        write_image(folder / f"t1_{n}.nii", Image(scan, affine))
        write_image(folder / f"seg_{n}.nii", Image(labels, affine), labels=True)
    table(folder / "visits.csv", *zip(DATES, range(3), strict=True))
    return folder


@pytest.fixture(scope="module")
def result(folder):
    settings = replace(QUICK, scheme="brats2023")
    return fem_sibia.forecast(folder / "visits.csv", folder / "out", settings=settings)


def test_the_rates_and_the_future_are_found(result, folder):
    found = result.metrics
    assert found["rho_per_day"] == pytest.approx(RHO, rel=0.2)
    assert found["speed_mm_per_year"] == pytest.approx(730.5 * (RHO * K) ** 0.5, rel=0.15)
    low, high = found["intervals"]["k_mm2_per_day"]
    assert low < K < high < 4 * low and not found["undetermined"]
    last, later = (read_image(folder / f"seg_{n}.nii").data > 0 for n in (2, 3))
    ours, true = (result.image("probability").get_fdata() > 0.5) & ~last, later & ~last
    assert 2 * (ours & true).sum() / (ours.sum() + true.sum()) > 0.8
    assert found["check_dice"] > found["check_dice_uniform"] > found["check_dice_unchanged"]
    assert 0.01 <= found["check_margin_uniform"] < found["check_margin_unchanged"] < 0.5


def test_the_files_and_the_page(result):
    rows = list(csv.DictReader((result.folder / "volumes.csv").open()))
    assert {x["date"] for x in rows if x["observed_ml"]} == set(DATES)
    assert float(rows[-1]["low_ml"]) < result.metrics["forecast_ml"] < float(rows[-1]["high_ml"])
    assert result.image("ensemble").shape[3] == QUICK.members
    page = (result.folder / "report.html").read_text()
    assert re.search('class="found"><li>The forecast is .* on <data>2021-09-27', page)
    assert page.count('class="visit"') == 3 and all(date in page for date in DATES)
    times = re.findall(r'Time Value="(.*?)"', (result.folder / "growth.xdmf").read_text())
    assert {*DAYS, DAYS[-1] + AHEAD} <= set(map(float, times))


def test_python_gets_the_tumor_on_any_day(result):
    mesh = result.function("tumor", time=210).function_space.mesh
    sums = [result.function("tumor", mesh, time=x).x.array.sum() for x in (0, 31.5, 150, 210)]
    assert sums == sorted(sums) and sums[0] > 0
    assert sums[-1] == pytest.approx(result.function("tumor", mesh).x.array.sum(), rel=0.02)
    with pytest.raises(InputError, match="from 0 to 210"):
        result.function("tumor", time=211)


def test_grow_continues_it_and_starts_from_a_segmentation(result, folder, tmp_path):
    ours = read_image(result.folder / "tumor.nii.gz")
    for start, limit in (None, 0.01), (folder / "seg_2.nii", 0.02):
        settings = GrowSettings(days=AHEAD, start_scheme=start and "brats2023")
        fem_sibia.grow(result, tmp_path / "grown", start=start, settings=settings, force=True)
        again = read_image(tmp_path / "grown/tumor.nii.gz").resampled(ours.grid)
        assert abs(again.data - ours.data).sum() < limit * ours.data.sum()
    with pytest.raises(InputError, match="--days"):
        fem_sibia.grow(result, tmp_path / "other")


@pytest.mark.slow
def test_interrupted_and_resumed_on_three_ranks(result, folder, tmp_path, mpiexec, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(command.LongitudinalProblem, "calibrate", interrupt)
    settings, out = replace(QUICK, scheme="brats2023"), tmp_path / "out"
    with pytest.raises(KeyboardInterrupt):
        fem_sibia.forecast(folder / "visits.csv", out, settings=settings)
    words = "--settings", result.folder / "result.json", "-o", out, "--resume"
    said = mpiexec(3, "fem-sibia", "forecast", folder / "visits.csv", *words).stderr
    assert "calibrating" in said and "aligning" not in said
    found = open_run(out).record["metrics"]
    for name in ("k_mm2_per_day", "forecast_ml", "check_dice"):
        assert found[name] == pytest.approx(result.metrics[name], rel=1e-3)
    for name, ends in found["intervals"].items():
        assert ends == pytest.approx(result.metrics["intervals"][name], rel=1e-2)


def test_a_schedule_in_the_future(result, folder, tmp_path):
    (tmp_path / "rt.csv").write_text("kind;start;end;fractions;dose\nRT;2021-07-10;;30;60")
    visits = table(folder / "two.csv", (DATES[1], 1), (DATES[2], 2))
    given = {"treatments": tmp_path / "rt.csv", "settings": replace(QUICK, scheme="brats2023")}
    treated = fem_sibia.forecast(visits, tmp_path / "out", **given)
    assert treated.metrics["forecast_ml"] < result.metrics["intervals"]["forecast_ml"][0]
    assert treated.metrics["radiosensitivity_per_gy"] == pytest.approx(QUICK.radiosensitivity)
    assert "radiosensitivity_per_gy" in treated.metrics["undetermined"]
    assert "unvalidated" in (treated.folder / "report.html").read_text()
    grown = fem_sibia.grow(treated, tmp_path / "grown", settings=GrowSettings(days=AHEAD))
    sums = [x.image("tumor").get_fdata().sum() for x in (treated, grown)]
    assert sums[0] == pytest.approx(sums[1], rel=0.02)


def test_a_tumor_that_shrinks_untreated(folder, tmp_path):
    visits, settings = (
        table(folder / "back.csv", (0, 2), (60, 1)),
        replace(QUICK, scheme="brats2023"),
    )
    found = fem_sibia.forecast(visits, tmp_path / "out", settings=settings)
    assert found.metrics["intervals"]["forecast_ml"][0] < 0.6 * found.metrics["last_visit_ml"]
    assert found.metrics["rho_per_day"] > 0 and "rho_per_day" in found.metrics["undetermined"]
    assert found.metrics["forecast_ml"] == pytest.approx(found.metrics["last_visit_ml"], rel=0.1)


def test_a_visit_of_another_brain_is_named(folder, tmp_path):
    phantoms.write_scan(folder / "t1_9.nii")
    grid = phantoms.grid()
    write_image(
        folder / "seg_9.nii", Image(phantoms.ball([22, 12, 10], 12)(grid.points()), grid.affine)
    )
    with pytest.raises(InputError, match="line 2: .*t1_9.nii does not align"):
        fem_sibia.forecast(table(folder / "mixed.csv", (0, 9), (60, 1)), tmp_path / "out")


@pytest.mark.slow
def test_a_real_visit_with_contrast_agent_aligns_and_another_patient_does_not(data):
    def read(case, labels):
        return Seen.read(ListedVisit("", 0, case / "t1.nii.gz", case / "seg.nii.gz"), labels)

    enhanced, last = (
        read(data / "proteas" / day, {"labels": "core=1+2,oedema=3"})
        for day in ("2020-05-20", "2020-11-10")
    )
    enhanced = enhanced.aligned(last)
    # The visits share a grid on which they were aligned already, so the map has little to do.
    shifts = enhanced.warp.resampled(last.scan.grid).data[last.scan.data > 0]
    assert np.percentile(np.linalg.norm(shifts, axis=1), 95) < 4
    moved = enhanced.in_last(last.scan.grid).image.resampled(last.scan.grid)
    assert np.average(moved.data[..., 0], weights=last.lesion.data) > 0.6
    with pytest.raises(InputError, match="does not align .* their folds"):
        read(data / "ucsf_pdgm_0004", {"scheme": "brats2021"}).aligned(last)


def test_a_brain_that_has_shifted_is_followed(folder, tissues):
    def shifted(points):
        away = np.linalg.norm(points - [30, 10, 30], axis=-1, keepdims=True)
        return points + np.exp(-((away / 45) ** 2)) * [5, 0, 4]

    choice, points = {"scheme": "brats2023"}, tissues.grid.points()
    for name in ("t1", "seg"):
        moved = read_image(folder / f"{name}_0.nii").sample(shifted(points), nearest=name == "seg")
        write_image(folder / f"{name}_8.nii", Image(moved, pose(1) @ tissues.affine))
    first, last = (
        Seen.read(ListedVisit("", 0, folder / f"t1_{n}.nii", folder / f"seg_{n}.nii"), choice)
        for n in (0, 8)
    )
    near = points[np.linalg.norm(points - [28, 0, 30], axis=-1) < 25]
    there = transform(pose(1), near)
    errors = there + first.aligned(last).warp.sample(there) - shifted(near)
    left, shift = (np.linalg.norm(x, axis=1).mean() for x in (errors, shifted(near) - near))
    assert shift > 4 and left < shift / 3


def test_a_cohort_forecasts_its_dated_subjects(folder, tmp_path):
    for subject, n in ("a", 1), ("a", 2), ("b", 2):
        (anat := tmp_path / f"bids/sub-{subject}/ses-{n}/anat").mkdir(parents=True)
        shutil.copy(folder / f"t1_{n}.nii", anat / f"sub-{subject}_ses-{n}_T1w.nii")
        shutil.copy(folder / f"seg_{n}.nii", anat / f"sub-{subject}_ses-{n}_label-tumor_dseg.nii")
    found = cases.find_cases(tmp_path / "bids", tmp_path / "out")
    with pytest.raises(InputError, match="two dated sessions"):
        series.series_in(found, tmp_path / "bids", tmp_path / "out", 30)
    dates = f"session_id\tacq_time\nses-1\t{DATES[1]}T10:00:00\nses-2\t{DATES[2]}T11:00:00\n"
    (tmp_path / "bids/sub-a/sub-a_sessions.tsv").write_text(dates)
    (subject,) = series.series_in(found, tmp_path / "bids", tmp_path / "out", 30)
    settings, out = fem_sibia.PlanSettings(resolution=8, scheme="brats2023"), tmp_path / "out"
    command, *words = subject.command(out, settings, force=False)
    assert not main([command, "--members=2", *words])
    counts = series.gathered(out / "forecasts.csv", out, {"sub-a": None, "sub-c": "no"})
    done, failed = csv.DictReader((out / "forecasts.csv").open())
    assert (done["subject"], done["last_day"], done["forecast_days"]) == ("sub-a", "60.0", "30.0")
    assert failed["error"] == "no" and (counts["forecasts"], counts["subjects_dated"]) == (1, 2)


def test_a_cohort_drops_no_session_in_silence(folder, tmp_path):
    def visits(*dates, unsegmented=None):
        shutil.rmtree(bids := tmp_path / "site/bids", ignore_errors=True)
        for n in range(3):
            (anat := bids / f"sub-a/ses-{n}/anat").mkdir(parents=True)
            shutil.copy(folder / f"t1_{n}.nii", anat / f"sub-a_ses-{n}_T1w.nii")
            if n != unsegmented:
                shutil.copy(folder / f"seg_{n}.nii", anat / f"sub-a_ses-{n}_label-tumor_dseg.nii")
        rows = "".join(f"ses-{n}\t{date}\n" for n, date in enumerate(dates))
        (bids / "sub-a/sub-a_sessions.tsv").write_text(f"session_id\tacq_time\n{rows}")
        found = cases.find_cases(bids.parent, tmp_path / "out")
        (subject,) = series.series_in(found, bids.parent, tmp_path / "out", 30)
        *_, path = subject.command(tmp_path / "out", fem_sibia.PlanSettings(), force=False)
        return [visit.day for visit in read_diary(path, None).visits]

    assert visits(*DATES, unsegmented=1) == [0, 120]
    with pytest.raises(InputError, match="no date, and .*ses-2"):
        visits(*DATES[:2], "n/a")
    with pytest.raises(InputError, match="ses-2 has no segmentation"):
        visits(*DATES, unsegmented=2)


@pytest.mark.slow
def test_an_rtdose_in_its_planning_ct_and_a_visit_with_no_tumor(folder, tmp_path):
    """The dose is off the tumor's middle, so only the CT can tell where it lies."""
    tissues = padded(binned(read_atlas(None).anatomy.tissues.cropped(), 2.0), 14.0)
    points = tissues.grid.points()
    inside = tissues.data.sum(axis=3) > 0.5
    away = ndimage.distance_transform_edt(~inside, 2)
    units = np.select([inside, away < 7, away < 12], [tissues.data @ [40, 30, 5], 1000, 40], -1000)
    motion = from_matvec(Rotation.from_euler("x", 10, degrees=True).as_matrix(), [5, -15, 220])
    write_image(tmp_path / "ct.nii", Image(units, motion @ tissues.affine))
    gray = 60 / (1 + (np.linalg.norm(points - [22, 6, 30], axis=3) / 30) ** 12)
    write_rtdose(tmp_path / "dose.dcm", Image(gray, motion @ tissues.affine))
    write_image(tmp_path / "none.nii", Image(0 * gray, tissues.affine), labels=True)
    rows = [f"{60 * n},{folder}/t1_{n}.nii,{folder}/seg_{n}.nii" for n in (0, 2)]
    rows += [f"60,{folder}/t1_1.nii,none.nii"]
    (visits := tmp_path / "visits.csv").write_text("\n".join(["date,t1,seg", *rows]))

    def forecast(ct):
        rows = f"rt,5,,30,dose.dcm,{ct}"
        (tmp_path / "rt.csv").write_text(f"kind,start,end,fractions,dose,ct\n{rows}")
        settings = replace(QUICK, scheme="brats2023", members=2, resolution=4)
        given = {"treatments": tmp_path / "rt.csv", "settings": settings}
        return fem_sibia.forecast(visits, tmp_path / "out", force=True, **given)

    with pytest.raises(InputError, match="not known to lie in any visit's space"):
        forecast("")
    rows = csv.DictReader((forecast("ct.nii").folder / "volumes.csv").open())
    assert [x["day"] for x in rows if x["observed_ml"] == "0.0"] == ["60.0"]

    diary = read_diary(visits, tmp_path / "rt.csv")
    *earlier, last = (Seen.read(x, {"scheme": "brats2023"}) for x in diary.visits)
    seen = [*(x.aligned(last) for x in earlier), last]
    (dose,) = doses.delivered(diary, seen, scans.in_last(seen)).values()
    middle = np.average(dose.grid.points().reshape(-1, 3), 0, dose.data.ravel())
    assert np.linalg.norm(middle - transform(pose(2), [22, 6, 30])) < 1.5


def test_a_callers_logistic_law_gives_the_built_in_forecast(result, folder, tmp_path):
    forms = fem_sibia.Forms(reaction=lambda u: u - u * u)
    settings = replace(QUICK, scheme="brats2023", members=2)
    own = fem_sibia.forecast(
        folder / "visits.csv", tmp_path / "out", settings=settings, forms=forms
    )
    for name in ("speed_mm_per_year", "infiltration_mm", "doubling_days", "forecast_ml"):
        assert own.metrics[name] == pytest.approx(result.metrics[name], rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["gompertz", "allee", "two species"])
def test_another_law_finds_the_same_speed_by_its_own_front(result, folder, tmp_path, model):
    settings, forms = replace(QUICK, scheme="brats2023", members=2), None
    if model == "two species":
        species = {
            "young": fem_sibia.Species(reaction=lambda young, c, s: young * (1 - c - s * c)),
            "old": fem_sibia.Species(reaction=lambda young, c, s: s * young * c),
        }
        forms = fem_sibia.Forms(
            species=species, parameters={"s": fem_sibia.Parameter(0.2, bounds=(0, 1))}
        )
    else:
        settings = replace(settings, model=model)
    own = fem_sibia.forecast(
        folder / "visits.csv", tmp_path / "out", settings=settings, forms=forms
    )
    for name in ("speed_mm_per_year", "forecast_ml"):
        assert own.metrics[name] == pytest.approx(result.metrics[name], rel=0.2)
    assert own.metrics["parameters"].keys() - {"rho", "k"} <= own.metrics["intervals"].keys()
    days = GrowSettings(days=AHEAD)
    grown = fem_sibia.grow(own, tmp_path / "grown", settings=days, forms=forms)
    sums = [x.image("tumor").get_fdata().sum() for x in (own, grown)]
    assert sums[0] == pytest.approx(sums[1], rel=0.02)


def test_a_law_without_a_front_is_refused(folder, tmp_path):
    with pytest.raises(InputError, match="has no front that advances and saturates"):
        visits, forms = folder / "visits.csv", fem_sibia.Forms(reaction=lambda c: c)
        fem_sibia.forecast(
            visits, tmp_path / "out", settings=replace(QUICK, scheme="brats2023"), forms=forms
        )
