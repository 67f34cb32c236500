"""`margin --t1` as a prediction: from a tumor's core, where is its oedema?"""

from pathlib import Path
from typing import Any

from measure import Rows, main, ours, scans
from scores.tumors import Patient

from fem_sibia.geodesic.plans import uniform_distances
from fem_sibia.imaging.image import Image
from fem_sibia.imaging.masks import carry_mask
from fem_sibia.io.images.scans import read_scan
from fem_sibia.io.images.volumes import read_image, write_image
from fem_sibia.workflows.margin.atlas import CarriedAtlas

UNSEEN = (*(f"gliomas/*{x}*" for x in ("00006", "00008", "01148", "00055", "00285")), "ucsf_*")


def unseen(data: Path, out: Path) -> Rows:
    return (_row(next(data.glob(x)), out) for x in UNSEEN)


def _row(case: Path, out: Path) -> dict[str, Any]:
    (t1, seg), core, folder = scans(case), out / "core.nii.gz", out / case.name
    patient = Patient(t1, seg)
    write_image(core, source := Image(patient.core, patient.grid.affine), labels=True)
    ours(folder, "margin", core, "--t1", t1)
    geodesic = read_image(folder / "distance.nii.gz")

    carried = CarriedAtlas.of(folder / "atlas", read_scan(t1))
    brain = carried.brain
    inside = brain.with_data(carry_mask(source, brain.grid))
    parts = carried.parcellation(inside)
    domain = (brain.data & ~parts.dura & ~parts.ventricles) | inside.data
    around = brain.with_data(uniform_distances(inside, domain, 50)[0].clip(0, 1e3) - 1e3)
    found = {
        name: patient.spread(image.resampled(source.grid, nearest=True).data)
        for name, image in (("geodesic", geodesic), ("uniform, same walls", around))
    }
    return {"case": case.name} | found | {"Euclidean": patient.spread()}


if __name__ == "__main__":
    main(__doc__, unseen)
