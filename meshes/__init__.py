"""Tagged tetrahedral meshes of the default atlas, in its scanner RAS. See README.md here."""

from pathlib import Path

from fem_sibia.errors import InputError

NAMES = ("ventricles", "hemisphere")


def template(name: str) -> Path:
    """The XDMF file of the lateral "ventricles" or of the left "hemisphere"."""
    if name not in NAMES:
        raise InputError(f"there is no template {name!r}; choose {' or '.join(NAMES)}")
    return Path(__file__).with_name(f"{name}.xdmf")
