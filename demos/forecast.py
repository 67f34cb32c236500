"""A forecast from end to end, with no data: visits, treatments, and two schedules compared.

    python demos/forecast.py -o forecast

A tumor grows in the default atlas and is seen at three visits, each with the head elsewhere.
`forecast` recovers its rates from those scans, and is held against the tumor's true future. Then
it looks ahead again, with a course of radiotherapy.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nilearn import datasets

import fem_sibia

RHO, DIFFUSIVITY = 0.03, 0.2
FIRST, VISITS, AHEAD = 290, (0, 60, 130), 120
"""The tumor's age at the first visit, the visits' days, and those of the forecast."""


def truth(out: Path, day: float, spacing: float) -> Any:
    """The tumor on a day from the first visit."""
    seed = [{"centre": [28, 8, 32], "sigma": 3, "weight": 1}]
    law = {"rho": RHO, "diffusivity": DIFFUSIVITY, "grey_growth": 1, "grey_diffusion": 0.25}
    file = {"format_version": 3, "units": {"time": "day"}, "sulci": 0.1, "seed": seed, **law}
    (out / "true.json").write_text(json.dumps(file))
    settings = fem_sibia.GrowSettings(days=FIRST + day, resolution=spacing)
    return fem_sibia.grow(out / "true.json", out / "true", settings=settings, force=True)


def experiment(out: Path, spacing: float = 2.0) -> dict[str, float]:
    out.mkdir(parents=True, exist_ok=True)
    template, rows = datasets.load_mni152_template(resolution=1), ["day,t1,seg"]

    # 1. Make the visits: a T1 with a dark tumor, and labels for oedema (2) and core (1).
    for n, day in enumerate(VISITS):
        tumor = truth(out, day, spacing).image("tumor").get_fdata(dtype="f4")
        labels = np.select([tumor > 0.9, tumor > 0.5], [1, 2]).astype("u1")
        scan = template.get_fdata(dtype="f4") * np.where(labels, 0.7, 1).astype("f4")
        pose = nib.affines.from_matvec(np.eye(3), [4 * n, -6 * n, 3 * n]) @ template.affine
        for name, data in ("t1", scan), ("seg", labels):
            nib.Nifti1Image(data, pose).to_filename(out / f"{name}_{day}.nii.gz")
        rows.append(f"{day},t1_{day}.nii.gz,seg_{day}.nii.gz")
    (out / "visits.csv").write_text("\n".join(rows))

    # 2. Forecast, without treatment and with. Unlike most real tumors, this one grows steadily.
    settings = fem_sibia.ForecastSettings(
        days=AHEAD, resolution=spacing, scheme="brats2023", prior="steady"
    )
    plain = fem_sibia.forecast(out / "visits.csv", out / "untreated", settings=settings, force=True)
    (out / "course.csv").write_text("kind,start,end,fractions,dose\nradiotherapy,140,180,30,60\n")
    treated = fem_sibia.forecast(
        out / "visits.csv",
        out / "treated",
        treatments=out / "course.csv",
        settings=settings,
        force=True,
    )
    return plain.metrics | {
        "true_ml": truth(out, VISITS[-1] + AHEAD, spacing).metrics["volume_ml"],
        "treated_ml": treated.metrics["forecast_ml"],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-o", "--out", type=Path, required=True)
    found = experiment(parser.parse_args().out)
    print(f"rho: {found['rho_per_day']:.3g} a day, and truly {RHO:g}")
    print(f"k: {found['k_mm2_per_day']:.3g} mm2 a day, and truly {DIFFUSIVITY:g}")
    print(f"forecast: {found['forecast_ml']:.0f} mL, and truly {found['true_ml']:.0f}")
    print(f"with radiotherapy, which nothing validates: {found['treated_ml']:.0f} mL")
