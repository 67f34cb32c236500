"""The names under which earlier releases had these parts of `anatomy`."""

from fem_sibia.anatomy.filling import fill_under_tumor
from fem_sibia.anatomy.tissues import estimate_tissues

__all__ = ["estimate_tissues", "fill_under_tumor"]
