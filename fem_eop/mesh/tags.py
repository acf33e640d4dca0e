"""One tag for each entity, from groups that may overlap."""

from collections import defaultdict

import numpy as np

from fem_eop._parallel import warn_here
from fem_eop.mesh.cells import UNTAGGED, Cells, Names, entity_vertices, number_sets
from fem_eop.mesh.formats.contents import Block


def entity_tags(cells: Cells, dim: int, blocks: list[Block]) -> np.ndarray | None:
    """A tag for each of each cell's entities of dimension `dim`, if the file has any."""
    local = entity_vertices(cells.cell_type, dim)
    names = cells.names
    width = local.shape[1]
    rows, values = [np.empty((0, width), dtype=np.int64)], [np.empty(0, dtype=np.int64)]
    strays = 0
    for block in (each for each in blocks if each.dim == dim):
        tagged = block.tags != UNTAGGED
        if block.vertices.shape[1] == width:
            rows.append(block.vertices[tagged])
            values.append(block.tags[tagged])
        else:
            strays += int(tagged.sum())
    tags = np.concatenate(values)
    if not tags.size and not strays:
        return None
    if (tags > np.iinfo(np.int32).max).any():
        raise ValueError(f"it has the tag {tags.max()}, which does not fit 32 bits")

    # Only those whose vertices are all listed need a closer look.
    is_listed = np.zeros(len(cells.points), bool)
    is_listed[np.vstack(rows)] = True
    at = np.nonzero(is_listed[cells.vertices][:, local].all(axis=2))
    entities = cells.nodes[at[0][:, None], local[at[1]]]
    numbers = number_sets(np.vstack([entities, *rows]))
    of_cells, listed = numbers[: len(entities)], numbers[len(entities) :]
    is_part = np.bincount(of_cells, minlength=numbers.max(initial=0) + 1)[listed] > 0
    if strays := strays + int(np.sum(~is_part)):
        lost = _empty(names, dim, tags[is_part])
        emptied = f" The groups {lost} are empty." * bool(lost)
        warn_here(
            f"{strays} tagged {dim}D elements are part of no cell, and were left out.{emptied}"
        )
    by_number, shadowed = _one_tag_each(numbers.max(initial=0) + 1, listed, tags, dim, names)
    if shadowed:
        warn_here(
            f"The {dim}D groups {shadowed} overlap others. An entity can have only one tag, and "
            "keeps that of its smallest group: integrate over several tags to cover a larger one."
        )
    result = np.full((len(cells.nodes), len(local)), UNTAGGED, by_number.dtype)
    result[at] = by_number[of_cells]
    return result


def merge_seam_tags(cells: Cells, vertex_of_node: np.ndarray) -> dict[int, np.ndarray]:
    """Give entities that gluing made one the same tag."""
    names = cells.names
    merged = {}
    for dim, tags in cells.tags.items():
        numbers = number_sets(vertex_of_node[cells.entities(dim)]).reshape(tags.shape)
        tagged = tags != UNTAGGED
        were_empty = _empty(names, dim, tags)
        by_number, _ = _one_tag_each(numbers.max() + 1, numbers[tagged], tags[tagged], dim, names)
        merged[dim] = by_number[numbers]
        if lost := [name for name in _empty(names, dim, merged[dim]) if name not in were_empty]:
            warn_here(f"The groups {lost} are empty, as their seams took the tags of smaller ones.")
    return merged


def _empty(names: Names, dim: int, tags: np.ndarray) -> list[str]:
    used = set(np.unique(tags).tolist())
    return [name for name, (own, tag) in names.items() if own == dim and tag not in used]


def _one_tag_each(
    count: int, entities: np.ndarray, tags: np.ndarray, dim: int, names: Names
) -> tuple[np.ndarray, list[str | int]]:
    """The tag of each of `count` entities, and the groups that lost some to a smaller one.

    Groups with the very same entities lose nothing: `names` is changed to give them one tag.
    """
    keys = (entities << 32) + (tags.astype(np.int64) - UNTAGGED)
    _, distinct = np.unique(keys, return_index=True)
    entities, tags = entities[distinct], tags[distinct]
    numbers, group, sizes = np.unique(tags, return_inverse=True, return_counts=True)
    order = np.lexsort((tags, sizes[group], entities))
    tagged, first = np.unique(entities[order], return_index=True)
    kept = np.full(count, UNTAGGED, dtype=np.int32)
    kept[tagged] = tags[order][first]

    shadowed: list[str | int] = []
    winners = kept[entities]
    named = defaultdict(list)
    if not (losers := np.unique(group[winners != tags])).size:
        return kept, []
    for name, (own, tag) in names.items():
        named[own, tag].append(name)
    by_group = np.split(winners[np.argsort(group, kind="stable")], np.cumsum(sizes)[:-1])
    counts = dict(zip(*(x.tolist() for x in np.unique(kept, return_counts=True)), strict=True))
    for index in losers.tolist():
        loser = int(numbers[index])
        heirs, its_names = by_group[index], named[dim, loser]
        if its_names and (heirs == heirs[0]).all() and counts[heirs[0]] == heirs.size:
            names.update(dict.fromkeys(its_names, (dim, int(heirs[0]))))
        else:
            shadowed.append(its_names[0] if its_names else loser)
    return kept, shadowed
