"""The three synthetic cases of Scheufele et al.. They need no data."""

import sys
from pathlib import Path

from measure import Rows, main, metrics, run

ATAV = (sys.executable, Path(__file__).with_name("atav.py"))
SHOWN = ("mu_brain", "dice_brain", "mu_tumor", "dice_tumor", "e_v", "e_c0", "transport_error")


def cases(data: Path, out: Path) -> Rows:
    for case in ("reac", "dif", "ld"):
        cost = run(*ATAV, "--case", case, "-o", out / case, "--force")
        yield {"case": case} | {name: metrics(out / case)[name] for name in SHOWN} | cost


if __name__ == "__main__":
    main(__doc__, cases)
