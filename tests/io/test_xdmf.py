import meshio
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fem_sibia.imaging.image import Grid, Image
from fem_sibia.io.meshes.formats import write_mesh
from fem_sibia.io.xdmf import write_fields, write_series
from fem_sibia.meshing.mesh import Block, Mesh

xdmf2 = pytest.importorskip("vtkmodules.vtkIOXdmf2")
from vtkmodules.util.numpy_support import vtk_to_numpy  # noqa: E402
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline  # noqa: E402
from vtkmodules.vtkFiltersCore import vtkProbeFilter  # noqa: E402
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter  # noqa: E402

CENTRE = np.array([40.0, -25.0, 10.0])


def sampled(function, angles=(20, -35, 50), spacing=(-1.0, 1.5, 1.2)):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", angles, degrees=True).as_matrix() * spacing
    affine[:3, 3] = CENTRE - affine[:3, :3] @ [20, 18, 19]
    return Image(function(Grid((40, 36, 38), affine).points()).astype(np.float32), affine)


def ball(radius):
    return sampled(lambda x: np.linalg.norm(x - CENTRE, axis=-1) < radius)


def reader_of(path):
    reader = xdmf2.vtkXdmfReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader


def values(data, name):
    return vtk_to_numpy(data.GetPointData().GetArray(name))


def test_fields_overlay_a_mesh_in_vtk(tmp_path):
    fields = {
        "ramp <&>": sampled(lambda x: x @ [1, 2, -3]),
        "position": sampled(lambda x: x, angles=(0, 90, 0), spacing=(1, 1, 1)),
    }
    write_fields(tmp_path / "é: fields.xdmf", fields, region=ball(10))
    points = CENTRE + np.array([[9, 0, 0], [0, 9, 0], [0, 0, 9], [-5, -5, -5.0]])
    block = Block("tetra", np.array([[0, 1, 2, 3]]), {"tag": np.array([7])})
    write_mesh(tmp_path / "mesh.xdmf", Mesh(points, [block], names={"a": (7, 3)}, frame="scanner"))

    source, mesh = reader_of(tmp_path / "é: fields.xdmf"), reader_of(tmp_path / "mesh.xdmf")
    probe = vtkProbeFilter()
    probe.SetSourceData(source.GetOutputDataObject(0))
    probe.SetInputData(mesh.GetOutputDataObject(0))
    probe.Update()
    assert values(probe.GetOutput(), "position") == pytest.approx(points, abs=1e-3)
    assert values(probe.GetOutput(), "ramp <&>") == pytest.approx(points @ [1, 2, -3], abs=1e-3)
    assert mesh.GetOutputDataObject(0).GetCellData().GetArray("tag").GetValue(0) == 7


def test_cubes_are_positive_and_hug_the_region(tmp_path):
    write_fields(tmp_path / "ball.xdmf", {"ball": ball(12)}, spacing=1.5)
    sizes, reader = vtkCellSizeFilter(), reader_of(tmp_path / "ball.xdmf")
    sizes.SetInputData(reader.GetOutputDataObject(0))
    sizes.Update()
    volumes = vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray("Volume"))
    assert volumes == pytest.approx(1.5**3)
    assert 12 < (volumes.sum() * 3 / 4 / np.pi) ** (1 / 3) < 15


@pytest.mark.parametrize("region", [None, ball(15)])
def test_growth_plays_as_a_time_series(tmp_path, region):
    frames = ((time, ball(4 + 8 * time)) for time in (0.0, 0.5, 1.0))
    path = tmp_path / "growth.xdmf"
    series = ((time, {"tumor": image}) for time, image in frames)
    write_series(path, "tumor", series, region=region, static={"core": ball(6)}, spacing=1.0)
    reader = reader_of(path)
    times = reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS())
    assert times == (0.0, 0.5, 1.0)
    for time in times:
        reader.UpdateTimeStep(time)
        data = reader.GetOutputDataObject(0)
        data = data.GetBlock(0) if data.IsA("vtkMultiBlockDataSet") else data
        for name, radius in (("tumor", 4 + 8 * time), ("core", 6)):
            assert values(data, name).sum() == pytest.approx(4 / 3 * np.pi * radius**3, rel=0.06)


def test_meshio_reads_each_step_of_a_series(tmp_path):
    frames = [(time, {"tumor": ball(4 + 8 * time)}) for time in (0.0, 0.5, 1.0)]
    write_series(tmp_path / "growth.xdmf", "tumor", frames, static={"core": ball(6)}, spacing=1.0)
    with meshio.xdmf.TimeSeriesReader(tmp_path / "growth.xdmf") as reader:
        points, _ = reader.read_points_cells()
        steps = [reader.read_data(n) for n in range(reader.num_steps)]
    assert [time for time, _, _ in steps] == [0, 0.5, 1]
    for (_, fields), (_, found, _) in zip(frames, steps, strict=True):
        assert found["tumor"] == pytest.approx(fields["tumor"].sample(points))


def test_an_empty_field_is_still_readable(tmp_path):
    write_fields(tmp_path / "empty.xdmf", {"nothing": ball(0)})
    found = values(reader_of(tmp_path / "empty.xdmf").GetOutputDataObject(0), "nothing")
    assert found.size and not found.any()
