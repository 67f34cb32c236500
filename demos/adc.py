"""An observation of your own: the apparent diffusion coefficient (ADC) as cell density.

    python demos/adc.py PATIENT

PATIENT is a folder with t1, seg and adc images, labelled as in BraTS 2021, such as a case of
UCSF-PDGM (Calabrese et al.). Dense cells hinder water, so within the living tumor

    ADC = free - hindrance c + noise,

in units of 1e-3 mm^2/s. Both numbers are fitted with the tumor, beside its two outlines. Necrosis
is mostly free water, so a mask leaves it out. The data decide the sign: in UCSF-PDGM-0004 the core
has the higher ADC, and the hindrance comes out negative.
"""

import argparse
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import sphere

import fem_sibia as fs

OEDEMA, ENHANCING = 2, 4


def adc(c: Any, free: Any, hindrance: Any) -> Any:
    return 1e-3 * (free - hindrance * c)


def experiment(folder: Path, resolution: float = 3) -> dict[str, float]:
    t1, seg, measured = (next(folder.glob(f"*{name}.nii*")) for name in ("t1", "seg", "adc"))
    labels: Any = nib.load(seg)
    living = np.isin(labels.get_fdata().round(), (OEDEMA, ENHANCING))
    mask = nib.Nifti1Image(living.astype("u1"), labels.affine)

    # With this noise, an ADC that is 0.3 off costs as much as an outline that is wrong by a fifth.
    forms = fs.Forms(
        observations={"adc": fs.Observation(adc, measured, mask=mask, noise=1.5e-3)},
        parameters={
            "free": fs.Parameter(1.5, bounds=(0.5, 3)),
            "hindrance": fs.Parameter(0.5, bounds=(-2, 2)),
        },
    )
    quick = {"resolution": resolution, "profile": False, "intervals": False, "seed_gaussians": 3}
    settings = fs.FitSettings.from_dict(
        {"estimate": True, "scheme": "brats2021", "precision": "float64"} | quick
    )
    problem = fs.TumorProblem(t1=t1, seg=seg, forms=forms, settings=settings)
    order = sphere.taylor_order(problem.objective)
    estimate = problem.solve()
    figures = {name: estimate.metrics[name] for name in ("dice_whole", "adc_correlation")}
    return {"Taylor order": order} | estimate.values | figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("patient", type=Path)
    sphere.show(experiment(parser.parse_args().patient))
