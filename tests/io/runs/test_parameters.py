import json

import numpy as np
import pytest

from fem_sibia import InputError
from fem_sibia.growth.model import Model, Seed, Tumor
from fem_sibia.io.runs.parameters import (
    AtlasReference,
    Parameters,
    read_parameters,
    write_parameters,
)

VERSION_1 = """{
  "format_version": 1,
  "units": {"rho": "1/time", "diffusivity": "mm^2/time", "centre": "mm, RAS of the atlas"},
  "rho": 8.0, "diffusivity": 12.5, "anisotropic_diffusivity": 3.0,
  "grey_growth": 0.3, "grey_diffusion": 0.05, "resolution": 2.0,
  "atlas": {"path": "healthy", "sha256": ["ab"], "scheme": "fast", "labels": null},
  "tensor": "tensors.nii.gz",
  "seed": [{"centre": [1.0, -2.0, 3.5], "sigma": 2.5, "weight": 0.001}]
}"""


def test_version_1_opens_whole_even_as_windows_saves_it(tmp_path):
    (tmp_path / "p.json").write_text(VERSION_1, encoding="utf-8-sig", newline="\r\n")
    found = read_parameters(tmp_path / "p.json")
    assert found.tumor.model == Model(
        rho=8,
        diffusivity=12.5,
        anisotropic_diffusivity=3,
        grey_growth=0.3,
        grey_diffusion=0.05,
        sulci=0,
    )
    seed = found.tumor.seed
    assert [x.tolist() for x in (seed.centres, seed.sigmas, seed.weights)] == [
        [[1, -2, 3.5]],
        [2.5],
        [0.001],
    ]
    assert found.atlas == AtlasReference(
        path=str(tmp_path / "healthy"), sha256=("ab",), scheme="fast"
    )
    assert (found.tensor, found.tumor.resolution) == (str(tmp_path / "tensors.nii.gz"), 2)


def test_numbers_survive_exactly(tmp_path):
    values = np.random.default_rng(0).random((5, 4))
    tumor = Tumor(
        Model(rho=np.pi, diffusivity=np.e),
        Seed(values[:3].T, values[3] + 1, values[4] * 1e-9),
        1.0,
    )
    write_parameters(tmp_path / "p.json", Parameters(tumor, AtlasReference()))
    found = read_parameters(tmp_path / "p.json").tumor
    assert found.model == tumor.model
    np.testing.assert_array_equal(found.seed.centres, tumor.seed.centres)
    np.testing.assert_array_equal(found.seed.weights, tumor.seed.weights)


@pytest.mark.parametrize(
    ("herniation", "in_days", "version"),
    [(0, False, 2), (0, True, 3), (0.4, False, 4), (0.4, True, 4)],
)
def test_only_a_herniation_needs_the_version_that_has_one(tmp_path, herniation, in_days, version):
    model = Model(rho=1, diffusivity=2, mass_effect=1, herniation=herniation)
    given = Parameters(Tumor(model, Seed.none(), 1.0), AtlasReference(), in_days=in_days)
    write_parameters(tmp_path / "p.json", given)
    text = (tmp_path / "p.json").read_text()
    assert json.loads(text)["format_version"] == version
    assert ("herniation" in text) == bool(herniation)
    assert read_parameters(tmp_path / "p.json").tumor.model == model


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"difusivity": 1}, "unknown key 'difusivity'.*did you mean 'diffusivity'"),
        ({"format_version": 5}, "upgrade"),
        ({"herniation": 1.5}, "herniation must be a number from 0 to 1"),
        ({"rho": "8"}, "rho must be a number"),
        ({"diffusivity": -1}, "diffusivity must be a number from 0"),
        ({"units": {"diffusivity": "mm^2/day"}}, "unit of diffusivity"),
        ({"seed": [{"centre": [1, 2], "sigma": 1, "weight": 1}]}, "three numbers"),
        ({"seed": [{"center": [1, 2, 3], "sigma": 1, "weight": 1}]}, "did you mean 'centre'"),
        ({"seed": [{"centre": [1, 2, 3], "sigma": 1}]}, "lacks the key 'weight'"),
        ({"command": "couple"}, "parameters.json beside it"),
    ],
)
def test_a_mistake_is_named(tmp_path, change, message):
    (tmp_path / "p.json").write_text(json.dumps(json.loads(VERSION_1) | change))
    with pytest.raises(InputError, match=f"p.json.*{message}"):
        read_parameters(tmp_path / "p.json")


def test_the_default_atlas_is_stored_by_name(tmp_path):
    for atlas in (None, {"path": None}, "template:mni152"):
        (tmp_path / "p.json").write_text(json.dumps(json.loads(VERSION_1) | {"atlas": atlas}))
        write_parameters(tmp_path / "q.json", read_parameters(tmp_path / "p.json"))
        assert json.loads((tmp_path / "q.json").read_text())["atlas"]["path"] == "template:mni152"
