"""gmsh's physical groups. A cell has its first group as its tag, and arrays for the rest."""

import logging
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fem_sibia.meshing.mesh import Block, Mesh, identify

logger = logging.getLogger(__name__)

PHYSICAL, GEOMETRICAL = "gmsh:physical", "gmsh:geometrical"


def group_name(names: dict[str, tuple[int, int]], tag: int, dimension: int) -> str:
    return next((n for n, entry in names.items() if entry == (tag, dimension)), f"group_{tag}")


def keep_group(blocks: list[Block], name: str, tag: int, members: list[NDArray]) -> None:
    """Give a group an array, if some of its `members` (rows of each block) have another tag."""
    pairs = [(block, rows) for block, rows in zip(blocks, members, strict=True) if len(rows)]
    if any((block.data[PHYSICAL][rows] != tag).any() for block, rows in pairs):
        for block, rows in pairs:
            block.data[name] = np.zeros(len(block.cells), np.int32)
            block.data[name][rows] = tag


def without_repeats(mesh: Mesh) -> Mesh:
    """Format 2.2 lists a cell once for each of its groups."""
    blocks, found = [], False
    for block in mesh.merged():
        numbers = identify(block.cells)
        first = np.unique(numbers, return_index=True)[1]
        if len(first) < len(numbers) and PHYSICAL in block.data:
            kept, tags, found = np.sort(first), block.data[PHYSICAL], True
            rows = np.searchsorted(kept, first[numbers])
            block = Block(
                block.kind, block.cells[kept], {k: v[kept] for k, v in block.data.items()}
            )
            for tag in np.unique(tags).tolist():
                name = group_name(mesh.names, tag, block.dimension)
                keep_group([block], name, tag, [rows[tags == tag]])
        blocks.append(block)
    return replace(mesh, blocks=blocks) if found else mesh


def with_entities(mesh: Mesh) -> Mesh:
    """As gmsh and DOLFINx need it: a group for each cell, and entities that each lie in one.

    gmsh gives groups to entities, and takes a tag of 0 for no group.
    """
    blocks, count = [], 0
    tagged = [block.data[PHYSICAL].max() for block in mesh.blocks if PHYSICAL in block.data]
    for block in mesh.blocks:
        none = np.zeros(len(block.cells), np.int32)
        tags, entities = (block.data.get(name, none) for name in (PHYSICAL, GEOMETRICAL))
        if (lacking := tags < (block.dimension == mesh.dimension)).any():
            low = tags[lacking].min()
            new = np.where(lacking, tags - low + max([0, *tagged]) + 1, tags)
            if PHYSICAL in block.data:
                changes = np.unique(np.column_stack([tags, new])[lacking], axis=0)
                listed = ", ".join(f"{a} is written as {b}" for a, b in changes[:8])
                logger.warning(
                    "gmsh has no group below 1, so among the %s tags %s", block.kind, listed
                )
            tags = new
        pairs, numbers = np.unique(np.column_stack([entities, tags]), axis=0, return_inverse=True)
        if pairs[0, 0] < 1 or len(set(pairs[:, 0])) < len(pairs):
            entities = count + 1 + numbers.ravel()
        count = max(count, int(entities.max()))
        blocks.append(replace(block, data=block.data | {PHYSICAL: tags, GEOMETRICAL: entities}))
    return replace(mesh, blocks=blocks)
