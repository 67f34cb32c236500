"""The experiments of Scheufele et al..

python benchmarks/sibia.py -o OUT cases|optimisers|coefficients
"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from measure import metrics, run, table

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


def main() -> None:
    tables = {f.__name__: f for f in (cases, optimisers, coefficients)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", choices=tables)
    parser.add_argument("-o", "--out", type=Path, required=True)
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    table(tables[given.table](given))


if __name__ == "__main__":
    main()
