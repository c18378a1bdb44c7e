"""The metadata of a store's groups and arrays. What a user has added to them is kept."""

import json
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from cpce_flow.errors import InputError, warn
from cpce_flow.storage.files import read_file, write_file

Node = dict[str, Any]  # The content of a zarr.json.
Nodes = dict[str, Node]  # By their path in the store. That of the root is "".


def group(attributes: dict[str, Any]) -> Node:
    node = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return _consolidated(node, {})


def read_node(folder: Path) -> Node:
    """Empty unless the folder has sound metadata."""
    try:
        node = json.loads(read_file(folder / "zarr.json"))
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return {}
    return node if isinstance(node, dict) else {}


def write_metadata(root: Path, own: Nodes, lease: Path) -> list[Path]:
    """Writes those of the nodes that are not as they should be, and returns their files."""
    found = dict(_walk(root, "", own))
    added = {name: _resized(name, own, found) for name in found if name not in own}
    nodes = {
        name: node | {"attributes": found.get(name, {}).get("attributes", {}) | node["attributes"]}
        for name, node in own.items()
    } | added
    written = []
    # The root claims the folder. The user's arrays follow while ours still show the old lengths.
    for name in dict.fromkeys(["", *added, *own]):
        node = nodes[name]
        if node.get("consolidated_metadata"):
            prefix = f"{name}/" if name else ""
            below = (each for each in nodes if each and each.startswith(prefix))
            node = _consolidated(node, {each.removeprefix(prefix): nodes[each] for each in below})
        if json.dumps(node, sort_keys=True) != json.dumps(found.get(name), sort_keys=True):
            written.append(root / name / "zarr.json")
            write_file(written[-1], json.dumps(node).encode(), lease, sync=not name)
    return written


def _consolidated(node: Node, members: Nodes) -> Node:
    members = {  # Zarr expects the members of one group to be listed together.
        name: _consolidated(each, {}) if each["node_type"] == "group" else each
        for name, each in sorted(members.items(), key=lambda item: item[0].rpartition("/")[0])
    }
    listing = {"kind": "inline", "must_understand": False, "metadata": members}
    return node | {"consolidated_metadata": listing}


def _walk(root: Path, name: str, own: Nodes) -> Iterator[tuple[str, Node]]:
    node = read_node(root / name)
    if "node_type" in node:
        yield name, node
    if own.get(name, node).get("node_type") == "group":
        for folder in sorted(filter(Path.is_dir, (root / name).iterdir())):
            yield from _walk(root, folder.relative_to(root).as_posix(), own)


def _resized(name: str, own: Nodes, found: Nodes) -> Node:
    """A user's array follows our coordinates, or xarray would refuse the whole group."""
    node = found[name]
    for axis, dim in enumerate(node.get("dimension_names") or ()):
        for coordinate in (str(parent / str(dim)) for parent in PurePosixPath(name).parents):
            old, new = (each.get(coordinate, {}).get("shape") for each in (found, own))
            if new and old == [node["shape"][axis]] != list(new):
                warn(
                    "changed-store",
                    f"Your variable {name} now has {new[0]:,} entries along {dim}, and had "
                    f"{old[0]:,}. Any new ones read as its fill value, {node['fill_value']}.",
                )
                shape = node["shape"]
                node = node | {"shape": [*shape[:axis], *new, *shape[axis + 1 :]]}
    return node


def is_zarr(path: Path) -> bool:
    """Whether it is the folder of a Zarr group or array, in either of Zarr's formats."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def check_version(path: Path, version: int, newest: int) -> None:
    """Refuse a store that a later release wrote."""
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, and this release of cpce-flow reads up to "
            f"{newest}. Upgrade cpce-flow."
        )
