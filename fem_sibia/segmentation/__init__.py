"""Tissue maps where none are given: from a T1 scan, and under a tumor."""

from fem_sibia.segmentation.filling import fill_under_tumor
from fem_sibia.segmentation.tissues import estimate_tissues

__all__ = ["estimate_tissues", "fill_under_tumor"]
