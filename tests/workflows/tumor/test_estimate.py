import fem_sibia


def test_a_small_core_off_the_tumors_middle_is_not_given_up(data, tmp_path):
    """It has 0.8 of 39 mL. A prior that holds the origin in it must not outweigh the scan."""
    case = data / "gliomas/BraTS2021_01485"
    settings = fem_sibia.FitSettings(
        estimate=True, intervals=False, profile=False, scheme="brats2021", resolution=3
    )
    scans = {name: case / f"{name}.nii.gz" for name in ("t1", "seg")}
    found = fem_sibia.fit(None, tmp_path / "out", settings=settings, **scans)
    assert found.metrics["dice_core"] > found.metrics["dice_core_ball"] - 0.2
    assert found.metrics["dice_whole"] > found.metrics["dice_whole_ellipsoid"]
