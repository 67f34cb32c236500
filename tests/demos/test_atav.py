import json
import runpy
import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import phantoms
import pytest

import fem_sibia

DEMO = Path(__file__).parents[2] / "demos" / "atav.py"


def test_the_rates_given_are_the_inversions_and_not_the_tumors(tmp_path, monkeypatch):
    atlas, grow = phantoms.write_atlas(tmp_path / "atlas"), fem_sibia.grow
    couple, coarse = Mock(side_effect=InterruptedError), fem_sibia.GrowSettings(resolution=4)
    monkeypatch.setattr(fem_sibia, "couple", couple)
    monkeypatch.setattr(fem_sibia, "grow", lambda *x, **y: grow(*x, **y, settings=coarse))
    words = ["--case", "dif", "--rho", "7", "--k", "0", "--optimiser", "gauss-newton"]
    monkeypatch.setattr(sys, "argv", ["", *words, f"--atlas={atlas}", f"--out={tmp_path / 'out'}"])
    with pytest.raises(InterruptedError):
        runpy.run_path(str(DEMO), run_name="__main__")

    given, true = couple.call_args.kwargs, json.loads((tmp_path / "out/true.json").read_text())
    settings = given["settings"]
    assert (settings.rho, settings.diffusivity, settings.optimiser) == (7, 0, "gauss-newton")
    assert (true["rho"], true["diffusivity"]) == pytest.approx((10, 16.6), rel=1e-3)
    assert given["atlas"]["wm"].shape == phantoms.grid().shape
    assert phantoms.tissues(np.array(settings.centre))[1] > 0.9
    assert couple.call_args.args[0]["tumor"].get_fdata().max() > 0.5
