"""`plan` on a clinic's DICOM, and the stripping of the skull. It needs rt-utils and dciodvfy."""

import json
import subprocess
import time
from pathlib import Path

from measure import Rows, main, ours
from rt_utils import RTStructBuilder
from scores import dice

from fem_sibia.io.images.skull import stripped
from fem_sibia.io.images.volumes import read_image


def dicom(data: Path, out: Path) -> Rows:
    """Its cost, and its RTSTRUCT as other programs read it."""
    case, plan = data / "dicom_vs001", out / "plan"
    cost = ours(plan, "plan", case / "t1", "--seg", case / "rtstruct.dcm", "--roi", "TV")
    written = plan / "rtstruct.dcm"
    theirs = RTStructBuilder.create_from(str(case / "t1"), str(written)).get_roi_mask_by_name("CTV")
    said = subprocess.run(["dciodvfy", written], capture_output=True, text=True).stderr
    overlap = dice(read_image(plan / "ctv.nii.gz").data > 0, theirs.swapaxes(0, 1))
    steps = json.loads((plan / "result.json").read_text())["steps"]
    yield cost | steps | {"Dice": overlap, "errors": said.count("Error")}


def stripping(data: Path, out: Path) -> Rows:
    """Its seconds, and its brain beside the one that was published with Colin27."""
    for path in data / "afids/colin27_t1.nii.gz", data / "dicom_vs001/t1":
        head, start = read_image(path), time.monotonic()
        scan = stripped(head, None, path)
        row = {"head": path.name, "seconds": time.monotonic() - start}
        if path.is_file():
            own, theirs = scan.data > 0, read_image(data / "afids/colin27_t1_brain.nii.gz").data > 0
            row |= {"Dice": dice(own, theirs), "held": own[theirs].mean()}
        yield row


if __name__ == "__main__":
    main(__doc__, dicom, stripping)
