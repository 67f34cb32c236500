"""A PET as one more observation."""

import numpy as np
import phantoms
import pytest

import fem_sibia
from fem_sibia import FitSettings, InputError
from fem_sibia.imaging.image import Image
from fem_sibia.io.images.labels import read_lesion
from fem_sibia.io.images.pet import read_uptake
from fem_sibia.io.images.volumes import read_image, write_image

GRID, CENTRE = phantoms.grid(), np.array([24.0, 10.0, 10.0])
RADIUS = np.linalg.norm(GRID.points() - CENTRE, axis=-1)


def written(path, values, **more):
    write_image(path, Image(values, GRID.affine), **more)
    return path


def hot(side):
    away = np.linalg.norm(GRID.points() - CENTRE - [0, 10 * side, 0], axis=-1)
    return np.float32(900 + 2000 * np.exp(-((away / 12) ** 2)))


def test_the_density_moves_towards_the_uptake(tmp_path):
    patient = phantoms.write_patient(tmp_path / "p", lambda _: RADIUS < 20, lambda x: x)
    settings, found = FitSettings(gaussians=100, observation="segmentation"), {}
    for side in (0, 1, -1):
        pet = written(tmp_path / "pet.nii", hot(side)) if side else None
        run = fem_sibia.fit(patient, tmp_path / str(side), pet=pet, settings=settings)
        c = read_image(run.folder / "tumor.nii.gz").data[RADIUS < 20]
        found[side] = {x: np.corrcoef(c, hot(x)[RADIUS < 20])[0, 1] for x in (1, -1)}
        assert run.metrics["dice_tumor"] > 0.95
        assert run.metrics.get("pet_correlation") == pytest.approx(found[side].get(side), abs=0.01)
    for side in (1, -1):
        assert found[side][side] > found[0][side] + 0.2 > found[-side][side] + 0.2


@pytest.mark.parametrize(("labels", "dead"), [(None, 9000), ("core=1+3,oedema=2", 10)])
def test_necrosis_is_left_out_by_its_label_or_as_a_cold_core(tmp_path, labels, dead):
    seg = np.select([RADIUS < 7, RADIUS < 12, RADIUS < 20], [1, 3, 2])
    path = written(tmp_path / "seg.nii", seg, labels=True)
    scheme = None if labels else "brats2023"
    pet = written(tmp_path / "pet.nii", np.where(seg == 1, dead, hot(0)))
    uptake = read_uptake(pet, read_lesion(path, scheme=scheme, labels=labels))
    np.testing.assert_allclose(uptake.resampled(GRID).data, hot(0) * (seg > 1), atol=0.1)


def test_what_is_no_pet_of_this_tumor_is_refused(tmp_path):
    seg = written(tmp_path / "seg.nii", np.select([RADIUS < 12, RADIUS < 20], [1, 2]), labels=True)
    elsewhere = written(tmp_path / "pet.nii", hot(0) * (RADIUS > 30))
    flat = written(tmp_path / "mask.nii", np.float32(RADIUS < 40))
    for pet, cause in ((seg, "label image"), (elsewhere, "flat or empty"), (flat, "flat or empty")):
        with pytest.raises(InputError, match=cause):
            read_uptake(pet, read_lesion(seg))


@pytest.mark.parametrize(("shift", "cause"), [(14, "shifted by"), (45, "hardly more uptake")])
def test_a_pet_that_is_not_aligned_is_refused(tmp_path, shift, cause):
    seg = written(tmp_path / "seg.nii", np.select([RADIUS < 12, RADIUS < 20], [1, 2]), labels=True)
    pet = written(tmp_path / "pet.nii", hot(-shift / 10) + GRID.points()[..., 0])
    with pytest.raises(InputError, match=f"{cause}.*register it"):
        read_uptake(pet, read_lesion(seg))


def test_a_real_pet_is_accepted_only_where_it_is(data, tmp_path):
    lesion = read_lesion(data / "gliodil_001/seg_preop.nii.gz", scheme="gliodil")
    assert read_uptake(data / "gliodil_001/fet.nii.gz", lesion).data.any()
    pet = read_image(data / "gliodil_001/fet.nii.gz").cropped()
    pet.affine[0, 3] += 8
    write_image(tmp_path / "pet.nii", pet)
    with pytest.raises(InputError, match="does not lie on the tumor"):
        read_uptake(tmp_path / "pet.nii", lesion)
