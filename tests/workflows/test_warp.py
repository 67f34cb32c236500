from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fem_sibia import InputError, cli, warp
from fem_sibia.imaging.image import Grid
from fem_sibia.io.images.fields import write_field
from fem_sibia.io.runs.folder import RunFolder, describe_space

AXES = {
    "RAS": np.eye(3),
    "LAS": np.diag([-1.0, 1, 1]),
    "LPS": np.diag([-1.0, -1, 1]),
    "LIA": np.array([[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]]),
    "oblique": Rotation.from_euler("xyz", [20, -15, 30], degrees=True).as_matrix(),
}
SHIFT = np.array([90.0, -7.0, 4.0])


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def centred(axes, shape, spacing, centre):
    matrix = AXES[axes] * spacing
    return Grid(shape, nib.affines.from_matvec(matrix, centre - matrix @ shape / 2))


def make_run(moving_axes="RAS", fixed_axes="LPS", wave=0.0):
    """A run whose fixed point x matches the moving point x + SHIFT, plus a wave."""
    moving = centred(moving_axes, (18, 20, 14), [2, 1.7, 2.6], SHIFT)
    fixed = centred(fixed_axes, (21, 16, 19), [1.9, 2.3, 2.1], np.zeros(3))
    with RunFolder("run", command="register", settings=None, inputs={}) as run:
        for name, grid, shift in [("warp", fixed, SHIFT), ("inverse_warp", moving, -SHIFT)]:
            write_field(
                run.path(f"{name}.nii.gz"),
                grid,
                lambda part, shift=shift: shift + wave * np.sin(part.points()[..., [1, 2, 0]] / 9),
            )
        spaces = {"moving": describe_space(moving), "fixed": describe_space(fixed)}
        run.finish(run.record(metrics={}, spaces=spaces))
    for name, grid in [("moving", moving), ("fixed", fixed)]:
        save(f"{name}.nii.gz", np.random.default_rng(0).integers(1, 300, grid.shape), grid)
    return moving, fixed


def save(name, values, grid):
    nib.Nifti1Image(values.astype(np.float32), grid.affine).to_filename(name)
    return name


@pytest.mark.parametrize("moving", AXES)
@pytest.mark.parametrize("fixed", AXES)
def test_agrees_with_ants(moving, fixed):
    ants = pytest.importorskip("ants")
    make_run(moving, fixed, wave=3)
    for inverse, source, target in [(False, "moving", "fixed"), (True, "fixed", "moving")]:
        for labels in (False, True):
            source_file = f"{source}.nii.gz"
            warp("run", source_file, "out.nii.gz", labels=labels, inverse=inverse, force=True)
            expected = ants.apply_transforms(
                ants.image_read(f"{target}.nii.gz"),
                ants.image_read(source_file),
                ["run/inverse_warp.nii.gz" if inverse else "run/warp.nii.gz"],
                interpolator="nearestNeighbor" if labels else "linear",
            )
            ours = ants.image_read("out.nii.gz")
            assert ants.image_physical_space_consistency(ours, expected)
            assert 0.3 < np.mean(expected.numpy() > 0) < 1
            # Rounding decides for a point that falls on the face between two voxels.
            assert np.sum(np.abs(ours.numpy() - expected.numpy()) > 0.02) <= 2


def test_a_series_on_another_grid_keeps_its_volumes_and_time_step(caplog):
    _, fixed = make_run()
    grid = centred("oblique", (30, 30, 30), 3, SHIFT)
    series = nib.Nifti1Image(grid.points(), grid.affine)
    series.header.set_xyzt_units("mm", "msec")
    series.header["pixdim"][4] = 2500
    series.to_filename("series.nii")
    result = nib.load(warp("run", "series.nii", "out.nii.gz"))
    np.testing.assert_allclose(result.get_fdata(), fixed.points() + SHIFT, atol=1e-3)
    assert result.header.get_zooms()[3] == 2.5
    assert "its header is trusted" in caplog.text


def test_an_image_of_the_wrong_space_is_refused():
    make_run()
    with pytest.raises(InputError, match="on the fixed grid.*add --inverse"):
        warp("run", "fixed.nii.gz", "out.nii.gz")
    with pytest.raises(InputError, match="leave out --inverse"):
        warp("run", "moving.nii.gz", "out.nii.gz", inverse=True)
    for centre, remedy in [(np.zeros(3), "add --inverse"), (-SHIFT, "align it")]:
        save("other.nii", np.ones((9, 9, 9)), centred("RAS", (9, 9, 9), 2, centre))
        with pytest.raises(InputError, match=f"not in the moving space.*{remedy}"):
            warp("run", "other.nii", "out.nii.gz")
    assert not Path("out.nii.gz").exists()


def test_command_replaces_a_file_only_with_force(capsys):
    make_run()
    Path("out.mgz").write_text("earlier")
    words = ["warp", "run", "moving.nii.gz", "--labels", "-o", "out.mgz"]
    assert cli.main(words) == 1
    assert capsys.readouterr().err.endswith("out.mgz exists already; pass --force to replace it\n")
    assert Path("out.mgz").read_text() == "earlier"
    assert cli.main([*words, "--force", "--quiet"]) == 0
    assert not capsys.readouterr().err
    assert nib.load("out.mgz").get_data_dtype().kind == "i"
    assert cli.main([*words[:-1], "run/warp.nii.gz", "--force"]) == 1


def test_a_run_without_a_map():
    with RunFolder("run", command="fit", settings=None, inputs={}) as run:
        run.finish(run.record(metrics={}))
    save("a.nii", np.ones((3, 3, 3)), Grid((3, 3, 3), np.eye(4)))
    with pytest.raises(InputError, match="makes no map"):
        warp("run", "a.nii", "out.nii")


@pytest.mark.parametrize("kind", ["two", "one", "small patches", "series"])
def test_labels_are_never_interpolated(kind):
    moving, _ = make_run(wave=3)
    half = moving.points()[..., 0] > SHIFT[0]
    i, j, k = np.indices(moving.shape) // 2
    values = {
        "two": 2 + 39 * half,
        "one": 4 * half,
        "small patches": 7 * (1 + i + 10 * j + 100 * k),
        "series": np.stack([2 + 39 * half, 4 * half], axis=3),
    }[kind]
    save("parts.nii", values, moving)
    found, expected = (
        nib.load(warp("run", "parts.nii", f"{x}.nii", labels=x)).get_fdata() for x in (False, True)
    )
    assert np.array_equal(found, expected) and set(np.unique(found)) <= {0, *values.flat}


def test_a_mask_and_a_probability_in_8_bits_are_interpolated():
    moving, _ = make_run(wave=3)
    radius = np.linalg.norm(moving.points() - SHIFT, axis=3)
    for values in radius < 12, np.rint(255 * np.clip((19 - radius) / 4, 0, 1)):
        out = warp("run", save("a.nii", values, moving), "out.nii", force=True)
        assert (nib.load(out).get_fdata() % 1).any()


def test_an_image_that_the_map_misses_is_refused():
    moving, _ = make_run(fixed_axes="oblique")
    corner = np.zeros(moving.shape)
    corner[0, 0, 0] = 1
    with pytest.raises(InputError, match="nothing of a.nii lands on the fixed grid"):
        warp("run", save("a.nii", corner, moving), "out.nii")
