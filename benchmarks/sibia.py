"""The experiments of Scheufele et al., and `couple` from raw scans.

python benchmarks/sibia.py -o OUT cases|optimisers|coefficients
python benchmarks/sibia.py -o OUT scans --data DATA
"""

import argparse
import sys
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from measure import FEM_SIBIA, metrics, run, table
from scipy.spatial.transform import Rotation

ATAV = (sys.executable, Path(__file__).with_name("atav.py"))
SHOWN = ("mu_brain", "dice_brain", "mu_tumor", "dice_tumor", "relative_gradient")
TABLE_5 = (
    (15, 0.1),
    (0, 0),
    (15, 0),
    (15, 0.5),
    (15, 0.01),
    (5, 0.1),
    (10, 0.1),
    (10, 0.01),
    (20, 0.1),
    (20, 0.01),
)
Rows = Iterator[dict[str, Any]]


def measured(out: Path, *words: object, more: tuple[str, ...] = ()) -> dict[str, Any]:
    cost = run(*words, "-o", out, "--force")
    return {name: metrics(out)[name] for name in SHOWN + more} | cost


def cases(given: argparse.Namespace) -> Rows:
    more = ("e_v", "e_c0", "transport_error", "observed_tumor_ml")
    for case in ("reac", "dif", "ld"):
        yield {"case": case} | measured(given.out / case, *ATAV, "--case", case, more=more)


def optimisers(given: argparse.Namespace) -> Rows:
    for name in ("lbfgs", "gauss-newton"):
        yield {"optimiser": name} | measured(
            given.out / name, *ATAV, "--case", "dif", "--optimiser", name
        )


def coefficients(given: argparse.Namespace) -> Rows:
    for rho, k in TABLE_5:
        yield {"ρ": rho, "k": k} | measured(
            given.out / "ld", *ATAV, "--case", "ld", "--rho", rho, "--k", k
        )


def scans(given: argparse.Namespace) -> Rows:
    motion = np.eye(4)
    motion[:3, :3] = Rotation.from_rotvec(25 * np.array([1, 2, 2]) / 3, degrees=True).as_matrix()
    for name, turned in product(
        ("glioma_msd001", "glioma_du7294", "glioma_thick_slices"), (False, True)
    ):
        words: list[Any] = ["couple", "-q"]
        for kind in ("t1", "seg"):
            path = given.data / name / f"{kind}.nii.gz"
            if turned:
                image = nib.Nifti1Image.from_filename(path).as_reoriented([[1, 1], [2, -1], [0, 1]])
                path = given.out / path.name
                nib.Nifti1Image(image.get_fdata(), motion @ image.affine).to_filename(path)
            words += [f"--{kind}", path]
        more = ("folded_voxels", "gm_ml", "wm_ml", "csf_ml")
        yield {"patient": name, "turned": turned} | measured(
            given.out / "scan", *FEM_SIBIA, *words, more=more
        )


def main() -> None:
    tables = {f.__name__: f for f in (cases, optimisers, coefficients, scans)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", choices=tables)
    parser.add_argument("-o", "--out", type=Path, required=True)
    parser.add_argument("--data", type=Path)
    given = parser.parse_args()
    if given.table == "scans" and given.data is None:
        parser.error(f"{given.table} needs --data")
    given.out.mkdir(parents=True, exist_ok=True)
    table(tables[given.table](given))


if __name__ == "__main__":
    main()
