"""The brain in a T1 of a head, by the two networks of deepbet (Fisch et al.). See README.md."""

import os
from pathlib import Path
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging.image import Grid, Image
from fem_sibia.runtime import machine, pool

_MARGIN = 0.1
"""Of the brain's extent, on each side of it: what the second network was shown."""
_THIN = 0.02
"""Of a slice. Less brain than this does not widen its box."""


def brain(head: Image) -> Image:
    """A mask on the grid of a head whose axes are nearest to RAS. It is empty if there is none."""
    small = head.resampled(_cube(head.grid, np.zeros(3), np.ones(3), 128))
    window = np.quantile(small.data, [0.005, 0.995])
    rough = _largest(_network("locate", small.data, window) > 0.5)
    used = [np.flatnonzero(rough.mean(axis=others) > _THIN) for others in ((1, 2), (0, 2), (0, 1))]
    if not all(map(len, used)):
        return head.with_data(np.zeros(head.grid.shape, bool))
    low, high = np.array([(index[0], index[-1] + 1) for index in used]).T / 128
    low, high = np.clip([low - _MARGIN * (high - low), high + _MARGIN * (high - low)], 0, 1)
    near = head.resampled(_cube(head.grid, low, high, 256))
    chance = near.with_data(_network("outline", near.data, window))
    return head.with_data(_largest(chance.resampled(head.grid).data > 0.5))


def _cube(grid: Grid, low: NDArray, high: NDArray, side: int) -> Grid:
    """So many voxels along each axis, between two shares of a grid's extent."""
    step = np.diag([*((high - low) * grid.shape / side), 1])
    step[:3, 3] = low * grid.shape - 0.5 + step.diagonal()[:3] / 2
    return Grid((side, side, side), grid.affine @ step)


def _runtime() -> ModuleType:
    """ONNX Runtime, without the telemetry that it sends to its maker by default.

    It reads the variable as it is imported, and then starts no uploader and stores no identifier.
    If the caller has imported it earlier, the call keeps our networks out of its reports.
    """
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    return onnxruntime


def _network(name: str, scan: NDArray, window: NDArray) -> NDArray:
    """The probability of brain. The networks take ImageNet's mean and deviation."""
    onnxruntime = _runtime()
    scan = scan.clip(*window.tolist())
    scan -= scan.mean()
    scan *= 0.226 / (scan.std() or 1)
    scan += 0.449
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.enable_cpu_mem_arena = pool.count(), False
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    path = Path(__file__).with_name(f"{name}.onnx")
    network = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
    chance = network.run(None, {"scan": scan[None, None]})[0][0, 1].copy()
    del network
    machine.release_memory()
    return chance


def _largest(mask: NDArray) -> NDArray:
    from scipy import ndimage

    parts, count = ndimage.label(mask)
    return parts == np.bincount(parts[mask]).argmax() if count > 1 else mask
