import pickle

import pytest

import fem_sibia
from fem_sibia import InputError


@pytest.mark.parametrize("name", fem_sibia.__all__)
def test_each_public_name_can_be_sent_to_another_process(name):
    value = getattr(fem_sibia, name)
    assert pickle.loads(pickle.dumps(value)) is value


@pytest.mark.parametrize("name", ["couple", "fit", "grow", "register", "margin"])
def test_settings_of_another_kind_are_refused(name):
    other = fem_sibia.FitSettings() if name == "grow" else fem_sibia.GrowSettings()
    paths = ["absent"] * (3 if name == "register" else 2)
    for settings in (other, {"resolution": 4}, {}):
        with pytest.raises(InputError, match=f"settings must be a {name.title()}Settings"):
            getattr(fem_sibia, name)(*paths, settings=settings)
