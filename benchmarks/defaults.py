"""What the defaults of `register` rest on: one change at a time, over every pair of three brains.

python benchmarks/defaults.py DATA
"""

import argparse
import os
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import permutations
from pathlib import Path
from typing import Any
from unittest import mock

from measure import table

from fem_sibia.runtime import machine

PAIRS = list(permutations(("abby", "ernie", "bert"), 2))
CHANGES: dict[str, dict[str, Any]] = {
    "none": {},
    "the scans as they are, without steps": {"stepped": False},
    "both scans flow half way on the last level too": {"stage": {"symmetric": True}},
    "as many time steps as stability asks for": {"stage": {"time_steps": None}},
    "coarse levels blurred only against aliasing": {"stage": {"blur": 0.4}},
    "`--misfit huber`": {"misfit": "huber"},
    "`--resolution 2`": {"resolution": 2.0},
    "`--resolution 0.7`": {"resolution": 0.7},
    "`--beta-w 0.1`": {"beta_w": 0.1},
}
"""Settings, and what no setting offers."""


def measure(data: Path, change: dict[str, Any], pair: tuple[str, str]) -> tuple[float, ...]:
    """Mean Dice, sd log det J and the seconds of one core."""
    from subjects import mean_dice

    import fem_sibia
    from fem_sibia.imaging import boundaries
    from fem_sibia.io.images.volumes import read_labels
    from fem_sibia.io.runs.folder import open_run
    from fem_sibia.workflows import schedule

    options, planned = dict(change), schedule.stages
    own = options.pop("stage", {})
    stepped = boundaries.stepped if options.pop("stepped", True) else lambda _: None

    def stages(*arguments: Any) -> list[Any]:
        return [replace(stage, **own) for stage in planned(*arguments)]

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(schedule, "stages", stages),
        mock.patch.object(boundaries, "stepped", stepped),
    ):
        start, out = time.process_time(), Path(folder) / "out"
        source, target = (data / name / "brain.mgz" for name in pair)
        result = fem_sibia.register(
            source, target, out, settings=fem_sibia.RegisterSettings(**options)
        )
        seconds, warp = time.process_time() - start, open_run(out).warp()
    moving, fixed = (read_labels(data / name / "wmparc.mgz").cropped(10) for name in pair)
    warped = moving.sample(fixed.grid.points() + warp.resampled(fixed.grid).data, nearest=True)
    return mean_dice(moving.data, fixed.data, warped), result.metrics["sd_log_det"], seconds


def rows(data: Path, pool: ProcessPoolExecutor) -> Iterator[dict[str, Any]]:
    for name, change in CHANGES.items():
        found = list(pool.map(partial(measure, data, change), PAIRS))
        dice, sd, seconds = (sum(column) / len(PAIRS) for column in zip(*found, strict=True))
        yield {"change": name, "mean Dice": dice, "sd log det J": sd, "seconds": round(seconds)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    machine.use_threads(1)
    machine.tune_allocation()
    with ProcessPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        table(rows(data, pool))


if __name__ == "__main__":
    main()
