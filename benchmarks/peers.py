"""`register` and `couple` beside greedy, as whole processes on the same cases and cores."""

import sys
from itertools import permutations
from pathlib import Path

from measure import Rows, main, ours, run, scans
from scores import maps

PEER = (sys.executable, Path(__file__).with_name("peer.py"))


def register(data: Path, out: Path) -> Rows:
    # A small run with the same kernels, so that none is compiled on the clock.
    ours(out / "run", "register", "template:mni152", data / "abby/brain.mgz", "--resolution", 3)
    for pair in permutations(("abby", "ernie", "bert"), 2):
        brains, labels = ([data / x / f"{name}.mgz" for x in pair] for name in ("brain", "wmparc"))
        own = ours(out / "run", "register", *brains) | maps.labelled(out / "run", *labels)
        theirs = run(*PEER, *brains, out / "greedy") | maps.labelled(out / "greedy", *labels)
        yield {"pair": " to ".join(pair)} | _beside(own, theirs)


def couple(data: Path, out: Path) -> Rows:
    """greedy is handed the observed tumor. Where a patient has no tissue maps, both get ours."""
    atlas = data / "sri24"
    for name in ("glioma_du7294", "glioma_msd001", "brats2021/BraTS2021_01478"):
        patient = data / name
        if not (patient / "gm.nii.gz").exists():
            (t1, seg), own_maps = scans(patient), out / patient.name
            ours(own_maps, "couple", "--t1", t1, "--seg", seg, "--atlas", atlas, "--resolution", 4)
            patient = own_maps / "patient"
        own = ours(out / "run", "couple", patient, "--atlas", atlas)
        own |= maps.tissues(out / "run", atlas, patient, out / "run/tumor.nii.gz")
        theirs = run(*PEER, atlas, patient, out / "greedy")
        theirs |= maps.tissues(out / "greedy", atlas, patient, patient / "tumor.nii.gz")
        yield {"patient": name} | _beside(own, theirs)


def _beside(own: dict[str, float], theirs: dict[str, float]) -> dict[str, float]:
    ratio = {"time ratio": own["seconds"] / theirs["seconds"]}
    return own | {f"greedy's {name}": value for name, value in theirs.items()} | ratio


if __name__ == "__main__":
    main(__doc__, register, couple)
