"""`plan` on a clinic's DICOM: its time and memory, and its RTSTRUCT as other programs read it.

    python benchmarks/plan.py DATA -o OUT

It needs rt-utils, and dciodvfy from dicom3tools.
"""

import argparse
import json
import subprocess
from pathlib import Path

import nibabel as nib
from measure import FEM_SIBIA, run, table
from rt_utils import RTStructBuilder

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("-o", "--out", type=Path, required=True)
    given = parser.parse_args()
    case, out = given.data / "dicom_vs001", given.out
    words = "plan", case / "t1", "--seg", case / "rtstruct.dcm", "--roi", "TV"
    cost = run(*FEM_SIBIA, *words, "-o", out, "--force", "-q")
    structures = RTStructBuilder.create_from(str(case / "t1"), str(out / "rtstruct.dcm"))
    theirs = structures.get_roi_mask_by_name("margin").swapaxes(0, 1)
    ours = nib.Nifti1Image.from_filename(out / "margin.nii.gz").get_fdata(dtype="f4") > 0
    said = subprocess.run(["dciodvfy", out / "rtstruct.dcm"], capture_output=True, text=True).stderr
    checks = {
        "Dice": 2 * (ours & theirs).sum() / (ours.sum() + theirs.sum()),
        "errors": said.count("Error"),
    }
    table([cost | json.loads((out / "result.json").read_text())["steps"] | checks])
