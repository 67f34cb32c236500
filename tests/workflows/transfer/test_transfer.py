from pathlib import Path

import meshio
import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

import fem_sibia
from fem_sibia import InputError, SolverError
from fem_sibia.cli import main
from fem_sibia.imaging.image import Grid, transform
from fem_sibia.io.images.fields import write_field
from fem_sibia.io.images.subjects import list_atlas
from fem_sibia.io.runs.folder import RunFolder, describe_space
from fem_sibia.meshing import motion, quality
from fem_sibia.meshing.mesh import Block, Mesh

AXES = {
    "RAS": np.eye(3),
    "LPS": np.diag([-1.0, -1, 1]),
    "LIA": np.array([[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]]),
    "oblique": Rotation.from_euler("xyz", [25, -15, 40], degrees=True).as_matrix() * [1, 0.9, 1.2],
}
CENTRE, SHIFT = np.array([9.0, -8.0, 6.0]), np.array([-14.0, 5.0, 11.0])
RADIUS = 7.0


def forward(x):
    """From moving to fixed: two bends and a shift, whose inverse is known exactly."""
    x = np.array(x, float)
    x[..., 0] += 3 * np.sin(x[..., 1] / 8)
    x[..., 2] += 2 * np.cos(x[..., 0] / 7)
    return x + SHIFT


def backward(x):
    x = x - SHIFT
    x[..., 2] -= 2 * np.cos(x[..., 0] / 7)
    x[..., 0] -= 3 * np.sin(x[..., 1] / 8)
    return x


def brain(x):
    """A bright ball with a dark ventricle, whose wall has the brightness 60."""
    r = np.linalg.norm(x - CENTRE, axis=-1)
    return (np.clip(60 + 20 * (r - RADIUS), 20, 100) * (r < 27)).astype(np.float32)


def make_run(folder, moving="LIA", fixed="LIA"):
    paths, grids = {}, {}
    sides = (("moving", moving, CENTRE, np.asarray), ("fixed", fixed, CENTRE + SHIFT, backward))
    for side, axes, centre, to_moving in sides:
        affine = np.eye(4)
        affine[:3, :3] = 1.25 * AXES[axes]
        affine[:3, 3] = centre - affine[:3, :3] @ [25, 26, 27]
        grids[side], paths[side] = Grid((50, 52, 54), affine), folder / f"{side}.mgz"
        nib.save(nib.MGHImage(brain(to_moving(grids[side].points())), affine), paths[side])
    with RunFolder(folder / "run", command="register", settings=None, inputs=paths) as run:
        for name, side, f in (("warp", "fixed", backward), ("inverse_warp", "moving", forward)):
            path = run.path(f"{name}.nii.gz")
            write_field(path, grids[side], lambda part, f=f: f(part.points()) - part.points())
        spaces = {side: describe_space(path) for side, path in paths.items()}
        return run.finish(run.record(metrics={}, spaces=spaces)).folder


def ball(radius=RADIUS):
    """Vertices, tetrahedra around the last of them, and outward triangles."""
    k = np.arange(60) + 0.5
    z, angle = 1 - k / 30, np.pi * (1 + 5**0.5) * k
    unit = np.stack([*(np.sqrt(1 - z**2) * [np.cos(angle), np.sin(angle)]), z], axis=1)
    triangles = ConvexHull(unit).simplices
    inward = np.linalg.det(unit[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    points = CENTRE + radius * np.vstack([unit, np.zeros(3)])
    return points, np.insert(triangles, 3, 60, axis=1), triangles


POINTS, CELLS, TRIANGLES = ball()


def save(path, points):
    meshio.Mesh(points, [("tetra", CELLS)]).write(path)
    return path


def to_surface(image, points):
    header = nib.load(image).header
    return transform(header.get_vox2ras_tkr() @ np.linalg.inv(header.get_vox2ras()), points)


def conformed(path, centre):
    """An empty volume with the geometry of FreeSurfer's own."""
    affine = nib.affines.from_matvec(AXES["LIA"], centre - AXES["LIA"] @ [128, 128, 128])
    nib.save(nib.MGHImage(np.zeros((256, 256, 256), np.uint8), affine), path)
    return path


def signs(path):
    mesh = meshio.read(path)
    return np.sign(quality.volumes(mesh.points, mesh.cells[0].data))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return make_run(tmp_path_factory.mktemp("transfer"))


@pytest.mark.parametrize("frame", ["scanner", "tkr"])
@pytest.mark.parametrize(
    ("moving", "fixed"), [("RAS", "LPS"), ("LPS", "LIA"), ("LIA", "oblique"), ("oblique", "RAS")]
)
def test_an_image_and_a_mesh_land_together(tmp_path, moving, fixed, frame):
    run = make_run(tmp_path, moving, fixed)
    image = nib.load(fem_sibia.warp(run, tmp_path / "moving.mgz", tmp_path / "warped.mgz"))
    start = to_surface(tmp_path / "moving.mgz", POINTS) if frame == "tkr" else POINTS
    mesh = save(tmp_path / "a.vtu", start)
    fem_sibia.transfer(run, mesh, tmp_path / "b.xdmf", frame=frame, output_frame=frame)
    points = meshio.read(tmp_path / "b.xdmf").points

    affine = image.header.get_vox2ras_tkr() if frame == "tkr" else image.affine
    index = transform(np.linalg.inv(affine), points)
    brightness = ndimage.map_coordinates(image.get_fdata(), index[:-1].T, order=1)
    assert brightness == pytest.approx(60, abs=4)  # 0.2 mm
    assert transform(image.affine, index) == pytest.approx(forward(POINTS), abs=0.03)

    # The file says which frame it is in, so that it is never converted twice.
    fem_sibia.transfer(
        run, tmp_path / "b.xdmf", tmp_path / "c.vtu", inverse=True, output_frame=frame
    )
    assert meshio.read(tmp_path / "c.vtu").points == pytest.approx(start, abs=0.05)


def test_a_freesurfer_surface_needs_no_frame_and_can_overlay_the_fields(run, tmp_path):
    start = to_surface(run.parent / "moving.mgz", POINTS)
    nib.freesurfer.write_geometry(tmp_path / "lh.a", start, TRIANGLES)
    fem_sibia.transfer(run, tmp_path / "lh.a", tmp_path / "lh.b", output_frame="tkr")
    points, triangles, footer = nib.freesurfer.read_geometry(tmp_path / "lh.b", read_metadata=True)
    assert np.array_equal(triangles, TRIANGLES)
    assert points + footer["cras"] == pytest.approx(forward(POINTS), abs=0.03)

    fem_sibia.transfer(run, tmp_path / "lh.a", tmp_path / "c.xdmf", output_frame="scanner")
    assert meshio.read(tmp_path / "c.xdmf").points == pytest.approx(forward(POINTS), abs=0.03)
    with pytest.raises(InputError, match="scanner RAS already"):
        fem_sibia.transfer(run, tmp_path / "c.xdmf", tmp_path / "d.xdmf", frame="tkr", inverse=True)


def test_a_mesh_outside_the_brain_is_refused_with_the_other_frame(run, tmp_path):
    points, out = ball(26)[0], tmp_path / "out.vtu"
    surface = save(tmp_path / "tkr.vtu", to_surface(run.parent / "moving.mgz", points))
    with pytest.raises(InputError, match="tkr.vtu.*outside.*give --frame tkr"):
        fem_sibia.transfer(run, surface, out, frame="scanner")
    reference = conformed(tmp_path / "orig.mgz", CENTRE)
    with pytest.raises(InputError, match="outside.*give --frame scanner"):
        fem_sibia.transfer(run, save(tmp_path / "scanner.vtu", points), out, reference=reference)
    with pytest.raises(InputError, match="--allow-outside"):
        fem_sibia.transfer(run, save(tmp_path / "head.vtu", ball(60)[0]), out)
    assert not out.exists()
    result = fem_sibia.transfer(run, tmp_path / "head.vtu", out, allow_outside=True)
    assert result.metrics["volume_ml_after"] == pytest.approx(
        result.metrics["volume_ml_before"], 0.1
    )


def test_a_ventricle_in_the_wrong_frame_is_noticed_though_inside_the_brain(run, tmp_path):
    mesh = save(tmp_path / "a.vtu", to_surface(run.parent / "moving.mgz", POINTS))
    with pytest.raises(InputError, match="edges.*--frame tkr"):
        fem_sibia.transfer(run, mesh, tmp_path / "b.vtu")
    with pytest.raises(InputError, match="edges.*--frame tkr.*--allow-outside"):
        fem_sibia.transfer(run, mesh, tmp_path / "b.vtu", frame="scanner")


def test_a_run_serves_after_its_images_are_gone(tmp_path):
    run = make_run(tmp_path)
    fem_sibia.warp(run, tmp_path / "moving.mgz", tmp_path / "warped.nii.gz")
    surface = save(tmp_path / "tkr.vtu", to_surface(tmp_path / "moving.mgz", ball(26)[0]))
    (tmp_path / "moving.mgz").unlink()
    fem_sibia.transfer(run, save(tmp_path / "a.vtu", POINTS), tmp_path / "b.vtu")
    assert meshio.read(tmp_path / "b.vtu").points == pytest.approx(forward(POINTS), abs=0.03)
    (tmp_path / "warped.nii.gz").rename(run / "warped.nii.gz")
    with pytest.raises(InputError, match="outside the moving brain.*--frame tkr"):
        fem_sibia.transfer(run, surface, tmp_path / "c.vtu")


def test_an_inverted_mesh_is_never_written(run, tmp_path, monkeypatch):
    monkeypatch.setattr("fem_sibia.workflows.transfer.command.field_map", lambda _: lambda x: -x)
    monkeypatch.setattr(motion, "repair", lambda points, *_: points)
    with pytest.raises(SolverError, match=f"{len(CELLS)} cells are inverted"):
        fem_sibia.transfer(run, save(tmp_path / "a.vtu", POINTS), tmp_path / "b.xdmf")
    assert [file.name for file in tmp_path.iterdir()] == ["a.vtu"]


def test_the_command_reports_quality_and_keeps_an_earlier_result(run, tmp_path, capsys):
    words = ["transfer", str(run), str(save(tmp_path / "a.vtu", POINTS)), "--smooth"]
    words += ["-o", str(tmp_path / "b.msh")]
    assert main(words) == 0
    assert "quality_p1" in capsys.readouterr().err
    assert main(words) != 0
    assert "--force" in capsys.readouterr().err
    assert main([*words, "--force"]) == 0


def test_freesurfers_volumes_serve_where_other_files_were_registered(tmp_path, caplog):
    run = make_run(tmp_path, "RAS", "RAS")
    source = conformed(tmp_path / "source.mgz", CENTRE + [20, -9, 12])
    target = conformed(tmp_path / "target.mgz", np.array([3.0, 30, -8]))
    mesh = save(tmp_path / "a.vtu", to_surface(source, POINTS))
    words = ["transfer", run, mesh, "--reference", source, "--output-reference", target]
    assert main([str(word) for word in [*words, "-o", tmp_path / "b.vtu"]]) == 0
    expected = to_surface(target, forward(POINTS))
    assert meshio.read(tmp_path / "b.vtu").points == pytest.approx(expected, abs=0.03)
    assert "conformed" not in caplog.text

    fem_sibia.transfer(run, mesh, tmp_path / "c.vtu", frame="tkr", allow_outside=True)
    assert "the moving image is not conformed" in caplog.text
    with pytest.raises(InputError, match="with --reference") as refusal:
        fem_sibia.transfer(run, save(mesh, ball(26)[0]), tmp_path / "d.vtu", frame="tkr")
    assert "--frame scanner" not in str(refusal.value)
    for options in ({"reference": source}, {"output_reference": target}):
        with pytest.raises(InputError, match="cannot go with"):
            fem_sibia.transfer(
                run, mesh, tmp_path / "d.vtu", frame="scanner", output_frame="scanner", **options
            )


def test_a_target_that_is_not_conformed_gets_no_mirrored_mesh(tmp_path, caplog):
    run = make_run(tmp_path, "LIA", "RAS")
    mesh = save(tmp_path / "a.vtu", to_surface(tmp_path / "moving.mgz", POINTS))
    fem_sibia.transfer(run, mesh, tmp_path / "b.vtu", frame="tkr")
    assert meshio.read(tmp_path / "b.vtu").points == pytest.approx(forward(POINTS), abs=0.03)
    assert "the result is in scanner RAS" in caplog.text
    assert "mirror" not in caplog.text
    fem_sibia.transfer(run, mesh, tmp_path / "c.vtu", frame="tkr", output_frame="tkr")
    assert "mirror" in caplog.text
    for name in ("b.vtu", "c.vtu"):
        assert np.array_equal(signs(tmp_path / name), signs(mesh))


@pytest.mark.parametrize(
    ("kind", "corners"),
    [("pyramid", [0, 1, 2, 3, 4]), ("wedge", [0, 1, 3, 4, 5, 7]), ("hexahedron", range(8))],
)
def test_reversed_cells_are_inside_out_at_every_corner(kind, corners):
    cube = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
    block = Block(kind, np.array([corners]))
    for part, sign in ((block, 1), (block.reversed(), -1)):
        assert (sign * quality.volumes(cube, quality.simplices(Mesh(cube, [part]))[0]) > 0).all()


def test_a_mesh_in_metres_is_refused(run, tmp_path):
    mesh = save(tmp_path / "a.vtu", to_surface(run.parent / "moving.mgz", POINTS) / 1000)
    with pytest.raises(InputError, match="in metres"):
        fem_sibia.transfer(run, mesh, tmp_path / "b.vtu", frame="tkr")


def test_a_forgotten_inverse_is_noticed(run, tmp_path, caplog):
    mesh = save(tmp_path / "a.vtu", forward(POINTS))
    fem_sibia.transfer(run, mesh, tmp_path / "b.vtu", frame="scanner", inverse=True)
    assert not caplog.text
    with pytest.raises(InputError, match="fixed image already.*add --inverse"):
        fem_sibia.transfer(run, mesh, tmp_path / "c.vtu", frame="scanner")
    assert not (tmp_path / "c.vtu").exists()


def test_a_mesh_that_is_partly_outside_the_brain_is_refused(run, tmp_path):
    mesh = save(tmp_path / "a.vtu", ball(12)[0] + [0, 0, 22])
    with pytest.raises(InputError, match="[1-4][0-9]% of it lies outside.*--allow-outside"):
        fem_sibia.transfer(run, mesh, tmp_path / "b.vtu", frame="scanner")


def test_a_surface_ras_that_nothing_confirms_is_refused(tmp_path):
    run = make_run(tmp_path, "RAS", "RAS")
    mesh = save(tmp_path / "a.vtu", to_surface(tmp_path / "moving.mgz", POINTS + [0, 15, 0]))
    with pytest.raises(InputError, match="not conformed.*--reference"):
        fem_sibia.transfer(run, mesh, tmp_path / "b.vtu", frame="tkr")


def test_a_template_needs_the_default_atlas(run, tmp_path):
    with pytest.raises(InputError, match="default atlas.*another brain"):
        fem_sibia.transfer(run, "template:ventricles", tmp_path / "a.vtu", allow_outside=True)

    atlas = list_atlas(None)
    image = nib.load(atlas.files[-1])
    nib.save(image.slicer[::4, ::4, ::4], tmp_path / "coarse.nii")
    nib.save(
        nib.Nifti1Image(
            np.roll(image.get_fdata()[::4, ::4, ::4], 2, 1),
            nib.load(tmp_path / "coarse.nii").affine,
        ),
        tmp_path / "other.nii",
    )
    grid = Grid((50, 59, 48), nib.load(tmp_path / "coarse.nii").affine)
    inputs = {"same": atlas.files} | {x: tmp_path / f"{x}.nii" for x in ("coarse", "other")}
    for name, files in inputs.items():
        with RunFolder(
            tmp_path / name, command="couple", settings=None, inputs={"atlas": files}
        ) as new:
            write_field(new.path("inverse_warp.nii.gz"), grid, lambda part: 0 * part.points())
            spaces = dict.fromkeys(("moving", "fixed"), describe_space(grid))
            new.finish(new.record(metrics={}, spaces=spaces))
    for name in "same", "coarse":
        fem_sibia.transfer(tmp_path / name, "template:ventricles", tmp_path / f"{name}.vtu")
    with pytest.raises(InputError, match="another brain"):
        fem_sibia.transfer(tmp_path / "other", "template:ventricles", tmp_path / "b.vtu")
    with pytest.raises(InputError, match="omit --inverse"):
        fem_sibia.transfer(
            tmp_path / "same", "template:ventricles", tmp_path / "b.vtu", inverse=True
        )


def test_the_manual_names_every_metric(run, tmp_path):
    mesh = save(tmp_path / "a.vtu", POINTS)
    manual = (Path(__file__).parents[3] / "docs/transfer.md").read_text()
    for key in fem_sibia.transfer(run, mesh, tmp_path / "b.vtu", smooth=True).metrics:
        assert f"`{key}`" in manual or f"`{key.rpartition('_')[0]}_STAGE`" in manual
