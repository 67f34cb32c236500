import numpy as np
import pytest
from fem_sibia.meshes import template
from mpi4py import MPI

from fem_sibia import InputError
from fem_sibia.io.images.subjects import read_atlas
from fem_sibia.io.meshes.formats import read_mesh
from fem_sibia.meshing import quality
from fem_sibia.meshing.mesh import locate


@pytest.fixture(scope="module")
def atlas():
    return read_atlas(None).anatomy.tissues


@pytest.mark.parametrize(
    ("name", "tissues", "millilitres"),
    [("ventricles", {1: 2, 2: 2}, (12, 25)), ("hemisphere", {1: 0, 2: 1}, (600, 850))],
)
def test_a_template_is_sound_and_lies_in_its_tissues(atlas, name, tissues, millilitres):
    mesh = read_mesh(template(name))
    cells, facets = mesh.blocks
    volumes = quality.volumes(mesh.points, cells.cells)
    assert volumes.min() > 0 and quality.radius_ratios(mesh.points, cells.cells).min() > 0.15
    assert millilitres[0] < volumes.sum() / 1000 < millilitres[1]
    found = atlas.sample(mesh.points[cells.cells].mean(axis=1))
    for tag, tissue in tissues.items():
        chosen = cells.data["tags"] == tag
        assert np.average(found[chosen, tissue], weights=volumes[chosen]) > 0.7

    present = {(tag, block.dimension) for block in mesh.blocks for tag in block.data["tags"]}
    assert set(mesh.names.values()) == present
    cells.data.clear()
    boundary = quality.surfaces(mesh)[0]
    assert sorted(locate(facets.cells, boundary)) == list(range(len(boundary)))
    assert (mesh.points[cells.cells[0], 0] < 0).all()


def test_dolfinx_reads_a_template_as_it_is():
    from dolfinx.io import XDMFFile

    with XDMFFile(MPI.COMM_SELF, template("ventricles"), "r") as file:
        mesh = file.read_mesh()
        tags = file.read_meshtags(mesh, "mesh")
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][tags.indices], 0]
    assert np.array_equal(tags.values, np.where(x.mean(axis=1) < 0, 1, 2))


def test_an_unknown_template_names_the_known_ones():
    with pytest.raises(InputError, match="ventricles or hemisphere"):
        template("liver")
