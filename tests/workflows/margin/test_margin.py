import json
import re
from itertools import product
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from fem_sibia import InputError, MarginSettings, margin
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.io.images.masks import read_mask
from fem_sibia.io.images.volumes import read_image

ORDERS = {
    "fsl": "xx xy xz yy yz zz",
    "mrtrix": "xx yy zz xy xz yz",
    "dipy": "xx xy yy xz yz zz",
    "ants": "xx xy yy xz yz zz",
}


def centred(axes, shape):
    affine = np.eye(4)
    affine[:3, :3] = axes
    affine[:3, 3] = -affine[:3, :3] @ (np.subtract(shape, 1) / 2)
    return Grid(shape, affine)


GRID = centred([[0, 0, -2], [2, 0, 0], [0, -2, 0]], (31, 33, 35))
X, Y, Z = np.moveaxis(GRID.points(), -1, 0)
RADIUS = np.sqrt(X**2 + Y**2 + Z**2)
TUMOR = RADIUS < 5
MILLILITRES = 0.008


def save(path, data, grid=GRID):
    nibabel.save(nibabel.Nifti1Image(np.float32(data), grid.affine), path)
    return path


def load(result, name):
    image = nibabel.load(result.folder / f"{name}.nii.gz")
    np.testing.assert_allclose(image.affine, GRID.affine, atol=1e-5)
    return np.asarray(image.dataobj)


@pytest.fixture
def run(tmp_path):
    """A margin of 10 mm around a ball, by default in fibres along x."""
    fibres = save(tmp_path / "fibres.nii", (RADIUS < 29)[..., None] * [6, 1, 1, 0, 0, 0])

    def call(tumor=TUMOR, **options):
        given = {k: options.pop(k) for k in list(options) if k in MarginSettings.options()}
        usual = {} if "volume_ml" in given else {"margin_mm": 10}
        if options.get("tensor", fibres) is not None:
            usual["tensor_format"] = "mrtrix"
        settings = MarginSettings(**usual | given)
        for name, value in options.items():
            if isinstance(value, np.ndarray):
                options[name] = save(tmp_path / f"{name}.nii", value)
        path = save(tmp_path / "tumor.nii", tumor)
        options = {"tensor": fibres} | options
        return margin(path, tmp_path / "out", settings=settings, force=True, **options)

    return call


def test_a_margin_starts_from_the_tumor_and_its_cavity(run):
    expected = load(run(), "margin").copy()
    for rim in (TUMOR & (X > 2), 0):
        result = run(4 * TUMOR - rim, scheme="brats2024")
        np.testing.assert_array_equal(load(result, "margin"), expected)
        assert result.metrics["tumor_ml"] == pytest.approx(np.sum(rim) * MILLILITRES)
        assert result.metrics["cavity_ml"] == pytest.approx(np.sum(TUMOR - 1.0 * rim) * MILLILITRES)


def test_the_grid_of_a_cropped_segment_is_enlarged(run, tmp_path):
    whole, cropped = run(), Image(TUMOR, GRID.affine).cropped(0)
    settings = MarginSettings(margin_mm=10, tensor_format="mrtrix")
    path = save(tmp_path / "cropped.nii", cropped.data, cropped.grid)
    result = margin(path, tmp_path / "part", tensor=tmp_path / "fibres.nii", settings=settings)
    assert result.metrics == pytest.approx(whole.metrics)
    for name in ("margin", "margin_euclidean_no_barriers"):
        found = read_image(result.folder / f"{name}.nii.gz")
        np.testing.assert_array_equal(found.affine[:3, :3], GRID.affine[:3, :3])
        np.testing.assert_array_equal(found.resampled(GRID, nearest=True).data, load(whole, name))


def test_the_margin_is_the_level_set_with_the_uniform_margins_volume(run):
    result = run()
    plan, distance = load(result, "margin") > 0, load(result, "distance")
    uniform = ndimage.distance_transform_edt(~TUMOR, 2) <= 10
    np.testing.assert_array_equal(load(result, "margin_euclidean"), uniform)
    np.testing.assert_array_equal(load(result, "margin_euclidean_no_barriers"), uniform)
    assert plan.sum() == uniform.sum()
    assert distance[plan].max() == result.metrics["distance_level"] <= distance[~plan].min()
    assert not distance[TUMOR].any()
    assert (distance[RADIUS > 29] == 1e6).all()
    assert (X[plan].max() - 4) / (Y[plan].max() - 4) > 2
    for name in ("spared_ml", "added_ml"):
        assert result.metrics[name] == pytest.approx((uniform & ~plan).sum() * MILLILITRES)
    assert not result.warnings
    assert "euclidean_no_barriers" in (result.folder / "report.html").read_text()
    assert 'Name="distance"' in (result.folder / "margin.xdmf").read_text()


def test_all_conventions_and_both_handednesses_give_one_margin(run, tmp_path):
    turn = Rotation.from_euler("xyz", (20, -15, 30), degrees=True).as_matrix()
    results = []
    for format, first in product(ORDERS, (1, -1)):
        axes = turn * (first, 1, 1)
        grid = centred(axes * (3, 3, 4), (19, 19, 15))
        x, y, _ = np.moveaxis(grid.points(), -1, 0)
        fibre = np.stack([np.ones_like(x), 0.7 + x / 30, y / 30 - 0.6], axis=-1)
        world = np.eye(3) + 3 * fibre[..., None] * fibre[..., None, :]
        frame = {"mrtrix": np.eye(3), "ants": axes}.get(format, turn * (-1, 1, 1))
        local = frame.T @ world @ frame * (1e-3 if first > 0 else 1)
        entries = [local[..., "xyz".index(a), "xyz".index(b)] for a, b in ORDERS[format].split()]
        data = np.stack(entries, axis=-1)
        image = nibabel.Nifti1Image(data[:, :, :, None] if format == "ants" else data, grid.affine)
        image.header.set_intent(1005 if format == "ants" else 0, (3,) if format == "ants" else ())
        nibabel.save(image, tmp_path / "field.nii")
        result = run(tensor=tmp_path / "field.nii", tensor_format=format)
        results.append((load(result, "margin"), load(result, "distance")))
    for plan, distance in results[1:]:
        assert (plan != results[0][0]).sum() <= 2
        np.testing.assert_allclose(distance, results[0][1], rtol=2e-3)


@pytest.mark.parametrize("kind", ["mask", "barrier", "label"])
def test_barriers_hold_both_margins_back(run, kind):
    wall = X == 8
    options = {
        "mask": {"mask": (RADIUS < 29) & ~wall},
        "barrier": {"barrier": wall},
        "label": {"barrier": 2 + 41 * wall, "barrier_labels": ("43",)},
    }
    result = run(**options[kind])
    assert (load(result, "distance")[X >= 8] == 1e6).all()
    assert X[load(result, "margin") > 0].max() == X[load(result, "margin_euclidean") > 0].max() == 6
    assert X[load(result, "margin_euclidean_no_barriers") > 0].max() == 14
    assert result.metrics["geodesic_ml"] == result.metrics["euclidean_ml"]


def test_a_tumor_that_reaches_into_a_barrier_does_not_seed_its_far_side(run):
    result = run(barrier=X == 4)
    assert load(result, "margin")[TUMOR].all()
    assert not load(result, "margin")[X > 4].any()


def test_gaps_in_the_tensors_are_barriers_unless_the_mask_covers_them(run):
    field = (RADIUS < 29)[..., None] * [6.0, 1, 1, 0, 0, 0]
    whole = load(run(), "distance")
    gap = (X == 10) & (Y == 0) & (Z == 0)
    field[gap | TUMOR] = np.nan
    result = run(tensor=field)
    assert load(result, "distance")[gap] == 1e6
    assert "1 voxels inside the brain have no tensor" in result.warnings[1]
    assert result.metrics["tensors_discarded"] == (gap | TUMOR).sum()
    result = run(tensor=field, mask=RADIUS < 29)
    assert result.metrics["voxels_filled"] == 1
    np.testing.assert_allclose(load(result, "distance"), whole, rtol=1e-3)


def test_the_tissue_metric_is_root_ten_times_as_fast_in_white_matter(run, tmp_path):
    folder = tmp_path / "tissues"
    folder.mkdir()
    grid = centred(4 * np.eye(3), (40, 40, 40))
    radius, x = np.linalg.norm(grid.points(), axis=-1), grid.points()[..., 0]
    for name, where in {"wm": x > 0, "gm": x < 0}.items():
        save(folder / f"{name}.nii", where & (radius < 62), grid)
    save(folder / "csf.nii", (radius >= 62) & (radius < 68), grid)
    distance = load(run(tensor=None, tissues=folder), "distance")
    at = {x: distance[(x == X) & (Y == 0) & (Z == 0)].item() for x in (-24, -14, 14, 24)}
    assert at[24] - at[14] == pytest.approx(10, rel=0.01)
    assert at[-24] - at[-14] == pytest.approx(10 * 10**0.5, rel=0.01)


def test_a_given_volume_and_a_simulated_concentration(run):
    cloud = np.exp(-(X**2 + (Y / 1.7) ** 2 + Z**2) / 100)
    result = run(volume_ml=24, concentration=cloud)
    for name in ("", "_euclidean", "_euclidean_no_barriers", "_simulated"):
        assert load(result, f"margin{name}").sum() == 3000
    plan = load(result, "margin_simulated") > 0
    assert cloud[plan].min() >= cloud[~plan & (RADIUS < 29)].max()


def test_a_concentration_that_ends_in_zeros_still_fills_the_volume(run):
    cloud = np.maximum(8 - np.hypot(np.hypot(X, Y - 4), Z), 0)
    result = run(concentration=cloud)
    plan = load(result, "margin_simulated") > 0
    assert plan.sum() == load(result, "margin").sum()
    assert Y[plan].mean() == pytest.approx(4, abs=0.5)
    assert "goes on with a uniform margin" in result.warnings[0]


def test_validation_against_growth_along_the_fibres(run):
    seed = RADIUS == 0
    later = X**2 / 6 + Y**2 + Z**2 < 81
    result = run(seed, follow_up=later)
    ball, uniform = load(result, "matched_euclidean") > 0, RADIUS <= 10
    assert ball.sum() == load(result, "matched_geodesic").sum() == later.sum()
    assert RADIUS[ball].max() <= RADIUS[~ball].min()
    assert result.metrics["jaccard_geodesic"] > 0.97
    assert result.metrics["jaccard_euclidean"] == (ball & later).sum() / (ball | later).sum() < 0.6
    covered = (later & uniform & ~seed).sum() / (later & ~seed).sum()
    assert result.metrics["growth_covered_euclidean"] == pytest.approx(covered)
    assert "no growth" in run(follow_up=seed).warnings[0]


def test_the_earlier_tumor_does_not_count_for_the_new_growth(run):
    tumor = RADIUS < 9
    metrics = run(tumor, follow_up=tumor | (np.hypot(np.hypot(X, Y - 10), Z) < 2)).metrics
    assert metrics["jaccard_geodesic"] > 0.95 and metrics["growth_jaccard_geodesic"] == 0


def test_a_follow_up_in_another_position_is_aligned(data, tmp_path):
    case = data / "glioma_du7294"
    t1, seg = read_image(case / "t1.nii.gz"), read_image(case / "seg.nii.gz")
    grid = Grid(tuple(n // 3 for n in t1.grid.shape), t1.affine * [3, 3, 3, 1])
    scan, tumor = t1.blurred(1).resampled(grid), seg.resampled(grid, nearest=True)
    later = tumor.with_data(ndimage.binary_dilation(tumor.data, iterations=2))
    motion = np.eye(4)
    motion[:3, :3] = Rotation.from_euler("xz", (12, -9), degrees=True).as_matrix()
    motion[:3, 3] = 30, -20, 10
    moved = Grid(grid.shape, motion @ grid.affine)
    result = margin(
        save(tmp_path / "tumor.nii", tumor.data, grid),
        tmp_path / "out",
        tensor=save(tmp_path / "t.nii", (scan.data > 0)[..., None] * [1, 1, 1, 0, 0, 0], grid),
        scan=save(tmp_path / "scan.nii", scan.data, grid),
        follow_up=save(tmp_path / "later.nii", later.data, moved),
        follow_up_scan=save(tmp_path / "later_scan.nii", scan.data * (1 + later.data), moved),
        settings=MarginSettings(tensor_format="mrtrix"),
    )
    found = np.array(json.loads((result.folder / "result.json").read_text())["follow_up_affine"])
    points = grid.points()[later.data]
    assert np.abs(transform(found, points) - transform(motion, points)).max() < 1
    np.testing.assert_array_equal(read_image(result.folder / "follow_up.nii.gz").data, later.data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tensor": None}, "one of --t1, --tensor, --dwi and --tissues"),
        ({"tensor_format": None}, "fibres.nii.*--tensor-format"),
        ({"tumor": RADIUS < 0}, "tumor.nii: the tumor is empty"),
        ({"tumor": RADIUS > 50}, "tumor.nii lies outside the brain of .*fibres.nii"),
        ({"mask": (X > 3) & (RADIUS < 29)}, "of the surface of .*tumor.nii borders the brain"),
        ({"mask": RADIUS < 0}, "mask.nii is empty"),
        ({"barrier": RADIUS < 9}, "wholly in a barrier"),
        ({"barrier": (RADIUS < 9) & ~TUMOR}, "adds no voxel"),
        ({"barrier": 1 + (X > 20)}, "barrier.nii holds 2 labels"),
        ({"barrier_labels": ("4",)}, "--barrier-labels needs --barrier"),
        ({"barrier": X == 8, "barrier_labels": ("4", "43")}, "2 entries and --barrier 1"),
        ({"barrier": X == 8, "barrier_labels": ("4,43",)}, "write as in 4"),
        ({"tensor": None, "dwi": RADIUS, "tensor_format": "fsl"}, "--tensor-format needs --tensor"),
        ({"tissue_ratio": 10}, "--tissue-ratio needs --tissues"),
        ({"tensor": None, "tissues": RADIUS, "weighting": "linear"}, "--weighting needs"),
        ({"margin_mm": 20, "volume_ml": 24}, "--margin-mm and --volume-ml"),
        ({"follow_up_scheme": "brats2024"}, "--follow-up-scheme needs --follow-up"),
        ({"volume_ml": 0.1}, "alone measures"),
        ({"volume_ml": 500}, "only 10.* mL of brain can be reached"),
        ({"follow_up": TUMOR, "follow_up_scan": RADIUS}, "needs --scan"),
        ({"concentration": RADIUS > 20}, "zero all over the tumor"),
    ],
)
def test_refusals(run, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        run(**options)
    assert not (tmp_path / "out" / "result.json").exists()


def test_the_command_on_two_ranks(run, tmp_path, mpiexec):
    alone = run(barrier=X == 8)
    words = "margin tumor.nii --tensor fibres.nii --tensor-format mrtrix --barrier barrier.nii"
    mpiexec(2, "fem-sibia", *words.split(), "--margin-mm", 10, "-o", "two", cwd=tmp_path)
    assert json.loads((tmp_path / "two/result.json").read_text())["metrics"] == alone.metrics


def test_a_real_scan_gives_the_margin_of_its_stored_tensors(data, tmp_path):
    pytest.importorskip("dipy")
    folder = data / "diffusion"
    grid = read_image(folder / "mask.nii.gz").grid
    ball = np.linalg.norm(grid.points() - (27, 21, 30), axis=-1) < 8
    tumor, plans = save(tmp_path / "tumor.nii", ball, grid), []
    for name, file in (("dwi", "dwi.nii.gz"), ("tensor", "tensor_mrtrix.nii.gz")):
        settings = MarginSettings(
            tensor_format="mrtrix" if name == "tensor" else None, margin_mm=15
        )
        margin(tumor, tmp_path / name, settings=settings, **{name: folder / file})
        plans.append(read_image(tmp_path / name / "margin.nii.gz").data > 0)
    assert (plans[0] & plans[1]).sum() / (plans[0] | plans[1]).sum() > 0.9
    assert (tmp_path / "dwi/tensor_mrtrix.nii.gz").exists()


@pytest.mark.parametrize(
    ("grey", "white", "options"),
    [
        (3, 2, {"labels": "gm=3,wm=2"}),
        (10, 20, {"labels": "gm=10,wm=20,tumor=1"}),
        (1, 2, {"labels": "gm=1,wm=2", "scheme": "brats2021"}),
        (3, 2, {"scheme": "freesurfer"}),
    ],
)
def test_an_image_of_tissues_is_read_by_the_given_labels(run, grey, white, options):
    tissues = np.where(X > 0, white, grey) * (RADIUS < 29)
    plan = load(run(tensor=None, tissues=tissues, **options), "margin") > 0
    assert X[plan].max() - X[TUMOR].max() > 2 * (X[TUMOR].min() - X[plan].min())


def test_each_barrier_has_its_own_labels(run, tmp_path):
    dura = save(tmp_path / "dura.nii", (X == 8) + 2 * (X == -8))
    aseg = save(tmp_path / "aseg.nii", 2 + 41 * (Y == 8))
    falx = save(tmp_path / "falx.nii", np.rint(255 * np.exp(-((Z - 8) ** 2) / 4 - RADIUS / 200)))
    result = run(barrier=[dura, aseg, falx], barrier_labels=("1-2", "4+43", "mask"))
    free = (np.abs(X) < 8) & (Y < 8) & (Z < 8) & (RADIUS < 29)
    np.testing.assert_array_equal(load(result, "distance") < 1e6, free)
    assert "aseg.nii has no label 4" in result.warnings[0]
    np.testing.assert_array_equal(
        load(run(barrier=falx), "distance") < 1e6, (Z < 8) & (RADIUS < 29)
    )
    with pytest.raises(InputError, match="one for each file"):
        run(barrier=[dura, aseg], barrier_labels=("1+2+43",))


def test_a_follow_up_has_its_own_scheme(run):
    later = np.where(TUMOR, 4, 2) * (RADIUS < 9)
    options = {"tumor": 4 * TUMOR, "scheme": "brats2021", "follow_up": later}
    with pytest.raises(InputError, match="follow_up.nii.*--follow-up-scheme"):
        run(**options)
    result = run(**options, follow_up_scheme="brats2024")
    np.testing.assert_array_equal(load(result, "follow_up"), later == 2)
    assert not run(labels="tumor=1", follow_up=RADIUS < 9).warnings
    with pytest.raises(InputError, match="--labels does not apply.*--follow-up-labels"):
        run(labels="tumor=1", follow_up=(2 - TUMOR) * (RADIUS < 15))


@pytest.mark.parametrize("scale", [1, 100, 255])
def test_a_mask_is_cut_by_what_it_is_and_not_by_its_range(tmp_path, caplog, scale):
    probability = np.clip(0.5 + (26.1 - RADIUS) / 4, 0, 1)
    mask = read_mask(save(tmp_path / "p.nii", scale * probability))
    np.testing.assert_array_equal(mask.data, RADIUS < 26.1)
    assert f"probabilities, and cut at {scale / 2:g}" in caplog.text
    scan = (RADIUS < 26) * (1 - RADIUS / 30)
    np.testing.assert_array_equal(read_mask(save(tmp_path / "s.nii", scale * scan)).data, scan > 0)
    assert "s.nii is not binary, so it was read as a stripped scan" in caplog.text


def test_tensors_that_cover_only_a_slab_are_refused(run, tmp_path):
    grid = centred(2 * np.eye(3), (31, 31, 7))
    slab = save(tmp_path / "slab.nii", np.tile([6, 1, 1, 0, 0, 0], (*grid.shape, 1)), grid)
    with pytest.raises(InputError, match=r"edge of the grid of .*slab.nii, so it would be cut"):
        run(tensor=slab)


def test_a_follow_up_that_may_be_elsewhere_needs_the_users_word(run, tmp_path):
    moved = Grid(GRID.shape, GRID.affine + np.outer([0.7, 0, 0, 0], [0, 0, 0, 1]))
    cases = {
        "not on the grid of": save(tmp_path / "moved.nii", RADIUS < 9, moved),
        "overlaps the earlier tumor by less": np.hypot(np.hypot(X - 12, Y), Z) < 7,
    }
    for cause, later in cases.items():
        with pytest.raises(InputError, match=f"{cause}.*--follow-up-scan.*--aligned"):
            run(follow_up=later)
        assert run(follow_up=later, aligned=True).metrics["new_growth_ml"] > 1


def test_a_hollow_tumor_has_the_margin_of_a_solid_one(run):
    solid = run(RADIUS < 7).metrics
    assert run((RADIUS < 7) & (RADIUS > 3)).metrics == solid


@pytest.mark.parametrize("tissues", [False, True])
def test_a_record_repeats_its_run_after_the_defaults_have_changed(run, monkeypatch, tissues):
    files = {"tensor": None, "tissues": (2 + (X > 0)) * (RADIUS < 29)} if tissues else {}
    first = run(**files, **({"volume_ml": 24} if tissues else {"margin_mm": None}))
    stored = json.loads((first.folder / "result.json").read_text())["settings"]
    assert stored.keys() == MarginSettings.options().keys()
    for name, value in (
        ("WEIGHTING", "square"),
        ("MARGIN_MM", 5.0),
        ("_TISSUE_RATIOS", {"tissues": 2.0}),
    ):
        monkeypatch.setattr(f"fem_sibia.settings.margin.{name}", value)
    assert run(**files, **stored).metrics == first.metrics


def test_the_manual_names_every_key_of_the_record(run):
    result = run(follow_up=RADIUS < 9, concentration=60 - RADIUS)
    manual = (Path(__file__).parents[3] / "docs/margin.md").read_text()
    plan = "geodesic|euclidean_no_barriers|euclidean|simulated"
    rows = [
        row
        for table in json.loads((result.folder / "result.json").read_text())["tables"].values()
        for row in table
    ]
    for key in [*result.metrics, "follow_up_affine", "unreachable_distance", *rows[0], *rows[-1]]:
        assert f"`{key}`" in manual or f"`{re.sub(plan, 'PLAN', key)}`" in manual
