"""An XDMF file, with which ParaView and VisIt open the snapshots of a Cartesian run as one series in time."""

from __future__ import annotations

from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np

from ..adapter.files.snapshots import Snapshot, Visible
from ..adapter.files.storage import chunk_shape, snapshot_files
from .files import creating, open_hdf5, replacing

#: The second is no .h5 file, so that tools which read all of those as snapshots leave it alone.
INDEX, GRID = "snapshots.xdmf", "grid.hdf5"


class XdmfIndex:
    """XDMF's own rectangular grids have x as the last axis, and Dedalus has it first. So this lists every point."""

    def __init__(self, directory: Path, snapshot: Snapshot) -> None:
        self._directory, self._axes, self._fields = directory, snapshot.axes, snapshot.visible
        self._shape = tuple(len(points) for points in self._axes)
        #: For each snapshot that has been seen: its time, and the fields that it has.
        self._known: dict[Path, tuple[float, list[Visible]]] = {}

    def write(self) -> None:
        """List the snapshots that are there. On the root alone."""
        paths = list(snapshot_files(self._directory).values())
        if not self._fields or set(paths) <= set(self._known):
            return
        if not self._known:
            self._write_grid()
        root = Element("Xdmf", Version="2.0")
        series = SubElement(SubElement(root, "Domain"), "Grid", GridType="Collection", CollectionType="Temporal")
        for path in paths:
            if path not in self._known:
                self._known[path] = self._contents(path)
            if self._known[path][1]:
                series.append(self._entry(path, *self._known[path]))
        indent(root)
        with replacing(self._directory / INDEX) as draft:
            ElementTree(root).write(draft, encoding="utf-8", xml_declaration=True)

    def _contents(self, path: Path) -> tuple[float, list[Visible]]:
        try:
            with open_hdf5(path) as file:
                return float(file["scales/sim_time"][0]), [x for x in self._fields if x.dataset in file]
        except (OSError, KeyError):  # A damaged file of an earlier job must not stop this one.
            return 0.0, []

    def _write_grid(self) -> None:
        with creating(self._directory / GRID, 0) as file:
            for name, points in zip("xyz", [*np.ix_(*self._axes), 0, 0]):
                chunks, values = chunk_shape(self._shape, self._shape), np.broadcast_to(points, self._shape)
                dataset = file.create_dataset(name, self._shape, float, chunks=chunks, compression="gzip")
                for chunk in dataset.iter_chunks():
                    dataset[chunk] = values[chunk]

    def _entry(self, path: Path, time: float, fields: list[Visible]) -> Element:
        grid, shape = Element("Grid", Name=path.stem, GridType="Uniform"), (1, 1, *self._shape)[-3:]
        SubElement(grid, "Time", Value=repr(time))
        SubElement(grid, "Topology", TopologyType="3DSMesh", Dimensions=_listed(shape))
        geometry = SubElement(grid, "Geometry", GeometryType="X_Y_Z")
        geometry.extend(_data(f"{GRID}:/{name}", shape) for name in "xyz")
        for name, dataset, components, precision in fields:
            whole = _data(f"{path.name}:/{dataset}", (1, *components, *self._shape) if components else shape, precision)
            for index in np.ndindex(components):
                label = name + "_" * bool(index) + "".join("xyz"[i] for i in index)
                attribute = SubElement(grid, "Attribute", Name=label, AttributeType="Scalar", Center="Node")
                attribute.append(self._component(whole, index, shape) if index else whole)
        return grid

    def _component(self, whole: Element, index: tuple[int, ...], shape: tuple[int, ...]) -> Element:
        start, count = (0, *index, *[0] * len(self._shape)), (1, *[1] * len(index), *self._shape)
        part = Element("DataItem", ItemType="HyperSlab", Dimensions=_listed(shape))
        slab = SubElement(part, "DataItem", Dimensions=f"3 {len(start)}", NumberType="Int", Format="XML")
        slab.text = _listed((*start, *[1] * len(start), *count))
        part.append(whole)
        return part


def _data(place: str, shape: tuple[int, ...], precision: int = 8) -> Element:
    item = Element("DataItem", Dimensions=_listed(shape), NumberType="Float", Precision=str(precision), Format="HDF")
    item.text = place
    return item


def _listed(numbers: tuple[int, ...]) -> str:
    return " ".join(map(str, numbers))
