import json

import nibabel as nib
import numpy as np
import phantoms
import pytest
from mpi4py import MPI
from scipy.spatial.transform import Rotation

import fem_sibia
from fem_sibia import InputError, RegisterSettings
from fem_sibia.backends.choice import Backend
from fem_sibia.imaging.image import Grid, Image, scaled, transform
from fem_sibia.io.images.volumes import read_image, write_image
from fem_sibia.io.runs.folder import open_run
from fem_sibia.runtime import machine
from fem_sibia.workflows.register import _finer

GRID = phantoms.grid(2.0)
INNER = phantoms.grid().points()[phantoms.tissues(phantoms.grid().points())[..., 1] > 0.5]


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scans")
    moving = phantoms.write_scan(folder / "moving.nii.gz", on=GRID)
    return moving, phantoms.write_scan(folder / "fixed.nii.gz", phantoms.bend, GRID)


@pytest.fixture(scope="module")
def result(scans, tmp_path_factory):
    return fem_sibia.register(*scans, tmp_path_factory.mktemp("register") / "out")


def mapped(folder, points=INNER):
    return points + open_run(folder).warp().sample(points)


def error(found, expected):
    return np.linalg.norm(found - expected, axis=-1).mean()


def test_a_known_shift_is_recovered_in_both_directions(scans, tmp_path):
    shift = np.array([5.0, -3.0, 2.0])
    fixed = phantoms.write_scan(tmp_path / "shifted.nii.gz", lambda points: points + shift, GRID)
    run = open_run(fem_sibia.register(scans[0], fixed, tmp_path / "out").folder)
    assert error(run.warp().sample(INNER), shift) < 0.3
    assert error(run.inverse_warp().sample(INNER), -shift) < 0.3


def test_a_known_bend_is_recovered_beyond_the_affine_step(result, scans):
    matrix = np.array(open_run(result.folder).record["affine"])
    affine_error = error(transform(matrix, INNER), phantoms.bend(INNER))
    assert error(mapped(result.folder), phantoms.bend(INNER)) < 0.4 * affine_error
    assert result.metrics["l2_ratio"] < 0.4
    assert result.metrics["folded_voxels"] == 0
    there = mapped(result.folder)
    assert error(there + open_run(result.folder).inverse_warp().sample(there), INNER) < 0.15
    assert {row["stopped"] for row in result.history} <= {"objective settled", "iteration limit"}


def test_a_mouse_sized_brain_aligns_as_an_adults_does(result, scans, tmp_path):
    small = [tmp_path / path.name for path in scans]
    for path, large in zip(small, scans, strict=True):
        write_image(path, scaled(read_image(large), 0.07))
    found = fem_sibia.register(*small, tmp_path / "out")
    errors = (
        error(x, phantoms.bend(INNER))
        for x in (mapped(found.folder, 0.07 * INNER) / 0.07, mapped(result.folder))
    )
    assert next(errors) < 1.2 * next(errors)
    assert not found.warnings and found.history[-1]["resolution_mm"] == pytest.approx(0.14)


@pytest.mark.parametrize("contrast", [(70, 50, 200), (100, 75, 15)], ids=["t2", "flair"])
def test_another_contrast_is_noticed_and_matched(scans, tmp_path, contrast):
    points = GRID.points()
    write_image(
        tmp_path / "a.nii", Image(phantoms.tissues(points) @ np.float32(contrast), GRID.affine)
    )
    found = fem_sibia.register(tmp_path / "a.nii", scans[1], tmp_path / "out")
    record, true = open_run(found.folder).record, phantoms.bend(INNER)
    assert record["contrasts_differ"]
    assert error(mapped(found.folder), true) < 0.4 * error(
        transform(np.array(record["affine"]), INNER), true
    )
    with pytest.raises(InputError, match="differ in contrast"):
        settings = RegisterSettings(misfit="l2")
        fem_sibia.register(tmp_path / "a.nii", scans[1], tmp_path / "l2", settings=settings)


def test_a_map_that_follows_the_contrast_is_warned_of(result, tmp_path):
    tissues, paths = phantoms.tissues(GRID.points()), [tmp_path / "a.nii", tmp_path / "b.nii"]
    for path, levels in zip(paths, ([100, 95, 15], [70, 110, 25]), strict=True):
        write_image(path, Image(tissues @ np.float32(levels), GRID.affine))
    settings = RegisterSettings(contrasts="same", resolution=4)
    found = fem_sibia.register(*paths, tmp_path / "out", settings=settings)
    assert error(mapped(found.folder), INNER) > 1
    assert "may follow their contrast" in found.warnings[-1] and not result.warnings


def test_the_rigid_mode_only_turns_and_shifts(scans, tmp_path):
    motion = np.eye(4)
    motion[:3] = np.c_[Rotation.from_euler("xz", (9, -14), degrees=True).as_matrix(), (4, -3, 2)]
    t2 = phantoms.tissues(transform(motion, GRID.points())) @ np.float32([70, 50, 200])
    write_image(tmp_path / "a.nii", Image(t2, GRID.affine))
    settings = RegisterSettings(rigid=True)
    found = fem_sibia.register(scans[0], tmp_path / "a.nii", tmp_path / "out", settings=settings)
    assert error(mapped(found.folder), transform(motion, INNER)) < 0.3
    axes = np.array(open_run(found.folder).record["affine"])[:3, :3]
    assert axes.T @ axes == pytest.approx(np.eye(3), abs=1e-9)


def test_the_map_is_not_bent_to_fill_a_missing_part(result, scans, tmp_path):
    scan, normal = read_image(scans[1]), np.array([0, -0.7, -0.7])
    write_image(tmp_path / "a.nii", scan.with_data(scan.data * (GRID.points() @ normal < 30)))
    found = fem_sibia.register(scans[0], tmp_path / "a.nii", tmp_path / "out")
    near = INNER[(INNER @ normal > 12) & (INNER @ normal < 28)]
    assert error(mapped(found.folder, near), phantoms.bend(near)) < 2
    assert [w for w in found.warnings if "fixed image lacks" in w and "bottom back" in w]


def test_the_warped_image_is_what_ants_makes_of_the_field(result, scans):
    import ants

    moving, fixed = (ants.image_read(str(path)) for path in scans)
    theirs = ants.apply_transforms(fixed, moving, [str(result.folder / "warp.nii.gz")]).numpy()
    assert abs(read_image(result.folder / "warped.nii.gz").data - theirs).max() < 0.1


@pytest.mark.parametrize(
    "changes",
    [
        {"misfit": "huber"},
        {"misfit": "l2", "precision": "float64"},
        {"backend": "hexahedra", "resolution": 8, "stages": (1,), "iterations": 4},
        {"preset": "paper", "resolution": 14, "iterations": 2},
    ],
    ids=lambda changes: str(next(iter(changes.values()))),
)
def test_each_variant_reduces_the_misfit(scans, tmp_path, changes):
    found = fem_sibia.register(*scans, tmp_path / "out", settings=RegisterSettings(**changes))
    assert all(row["objective_after"] < row["objective_before"] for row in found.history[:2])
    assert found.metrics["l2_ratio"] < (0.4 if "misfit" in changes else 0.97)


def test_storage_order_and_a_turned_head_change_nothing(result, scans, tmp_path):
    motion = np.eye(4)
    motion[:3] = np.column_stack(
        [Rotation.from_rotvec([0.3, 0.2, -0.25]).as_matrix(), [200, 0, -150]]
    )
    image = nib.load(scans[1]).as_reoriented([[2, -1], [0, 1], [1, -1]])
    nib.save(nib.Nifti1Image(image.get_fdata(), motion @ image.affine), tmp_path / "turned.nii")
    turned = fem_sibia.register(scans[0], tmp_path / "turned.nii", tmp_path / "out")
    assert error(mapped(turned.folder, transform(motion, INNER)), mapped(result.folder)) < 0.15
    assert open_run(turned.folder).warp().grid.matches(Grid(image.shape, motion @ image.affine))


@pytest.mark.parametrize("side", ["moving", "fixed"])
def test_a_masked_lesion_does_not_pull_the_map(scans, tmp_path, side):
    healthy = read_image(scans[0])
    lesion = phantoms.ball([-26, 8, 0], 12)(healthy.grid.points())
    write_image(tmp_path / "sick.nii", healthy.with_data(healthy.data * (1 - 0.77 * lesion)))
    write_image(tmp_path / "mask.nii", healthy.with_data(lesion > 0), labels=True)
    pair = (scans[0], tmp_path / "sick.nii")[:: 1 if side == "fixed" else -1]
    near = healthy.grid.points()[lesion > 0]
    settings = RegisterSettings(stages=(2, 1))
    plain = fem_sibia.register(*pair, tmp_path / "plain", settings=settings)
    masked = fem_sibia.register(
        *pair, tmp_path / "masked", settings=settings, **{f"{side}_lesion": tmp_path / "mask.nii"}
    )
    assert error(mapped(masked.folder, near), near) < 0.3 * error(mapped(plain.folder, near), near)


@pytest.mark.parametrize("side", ["moving", "fixed"])
def test_a_brain_is_not_squeezed_into_a_short_field_of_view(scans, tmp_path, side):
    short = phantoms.write_scan(tmp_path / "short.nii", on=GRID.part((0, 0, 38), GRID.shape))
    pair = (scans[0], short)[:: 1 if side == "fixed" else -1]
    found = fem_sibia.register(*pair, tmp_path / "out", settings=RegisterSettings(stages=(2, 1)))
    near = INNER[abs(INNER[:, 2] + 6) < 5]
    assert error(mapped(found.folder, near), near) < 0.5
    assert any("cuts off the brain's bottom" in warning for warning in found.warnings)


def test_an_inverted_lesion_mask_is_refused(scans, tmp_path):
    scan = read_image(scans[1])
    write_image(tmp_path / "brain.nii", scan.with_data(scan.data > 0), labels=True)
    with pytest.raises(InputError, match="brain.nii.*1 on the lesion"):
        fem_sibia.register(*scans, tmp_path / "out", fixed_lesion=tmp_path / "brain.nii")
    assert not (tmp_path / "out").exists()


def test_the_paper_preset_refuses_a_size_that_will_not_fit(scans, tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "available_memory", lambda: 16e9)
    settings = RegisterSettings(preset="paper", resolution=1)
    with pytest.raises(InputError, match=r"needs about [\d.]+ GB.*--resolution [23]\.\d would fit"):
        fem_sibia.register(*scans, tmp_path / "out", settings=settings)
    with pytest.raises(InputError, match="misfit has no effect with the preset"):
        RegisterSettings(preset="paper", resolution=4, misfit="l2")


def test_two_ranks_write_what_one_does(result, scans, tmp_path, mpiexec):
    mpiexec(2, "fem-sibia", "register", *scans, "-o", tmp_path / "out")
    assert open_run(tmp_path / "out").record["metrics"] == pytest.approx(result.metrics, rel=0.02)
    one, two = (read_image(f / "warped.nii.gz").data for f in (result.folder, tmp_path / "out"))
    assert abs(one - two).mean() < 0.01


@pytest.mark.slow
def test_killed_on_two_ranks_and_resumed_on_one(scans, tmp_path, mpiexec):
    flags = ["--resolution", "4", "--stages", "3", "12", "--tolerance", "0", "--iterations", "8"]
    words = ["fem-sibia", "register", *scans, "-o", tmp_path / "out", *flags]
    process = mpiexec.start(2, *words)
    while "velocity 4 of" not in (line := process.stderr.readline()):
        assert line, "it ended before the fourth velocity"
    mpiexec.kill(process)
    assert not (tmp_path / "out").exists()
    assert "resuming after velocity" in mpiexec(None, *words, "--resume").stderr
    record = json.loads((tmp_path / "out" / "result.json").read_text())
    settings = RegisterSettings.from_dict(record["settings"])
    unbroken = fem_sibia.register(*scans, tmp_path / "unbroken", settings=settings)
    assert len(record["history"]) == 15
    assert error(mapped(tmp_path / "out"), mapped(unbroken.folder)) < 0.05


@pytest.mark.parametrize(
    ("moving", "fixed", "gigabytes", "expected"),
    [
        ((0.7, 0.7, 0.7), (0.7, 0.7, 0.7), 100, 0.7),
        ((0.6, 0.6, 0.8), (0.5, 0.5, 0.5), 100, 0.8),
        ((0.3, 0.3, 0.3), (0.3, 0.3, 0.3), 100, 0.5),
        ((0.5, 0.5, 0.5), (0.5, 0.5, 0.5), 3, 0.8),
        ((1, 1, 1), (0.5, 0.5, 0.5), 100, None),
        ((0.43, 0.43, 5), (0.43, 0.43, 5), 100, None),
    ],
)
def test_the_default_follows_detail_that_both_scans_have(
    monkeypatch, moving, fixed, gigabytes, expected
):
    monkeypatch.setattr(machine, "available_memory", lambda: gigabytes * 1e9)
    grids = [Grid((700, 700, 700), np.diag([*spacing, 1])) for spacing in (moving, fixed)]
    assert _finer(RegisterSettings(), grids, Backend(), MPI.COMM_SELF) == expected
