"""OME-TIFF, in one file or a set. Its XML says which page of which file holds each plane."""

import math
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from pchem_jax.errors import InputError, MissingFileError
from pchem_jax.files.readers.checks import check_shape, counted, listing, reading
from pchem_jax.files.readers.frames import Frames, native
from pchem_jax.files.readers.members import Member
from pchem_jax.files.readers.options import ReadOptions
from pchem_jax.files.readers.tiff.directories import Directories, Page
from pchem_jax.files.readers.tiff.planes import open_series, relabel, select_planes, too_few_pages


def _xml(tiff: Directories) -> str | None:
    return next(
        (
            text
            for text in tiff.first_descriptions
            if text.startswith("<") and "<OME" in text.replace("<ome:", "<")[:4096]
        ),
        None,
    )


class OmeSet:
    """The files that one OME document describes. Each is walked once."""

    def __init__(self, tiff: Directories, xml: str) -> None:
        self.tiff, self.root = tiff, ElementTree.fromstring(xml)
        self.own_uuid = self.root.get("UUID")
        pointer = self.root.find("{*}BinaryOnly")
        self.sidecars = [] if pointer is None else [tiff.path.parent / pointer.attrib["MetadataFile"]]
        if self.sidecars:
            self.root = self._read_companion(self.sidecars[0])
        links = self.root.findall(".//{*}TiffData/{*}UUID")
        self.alone = pointer is None and len({(link.text, link.get("FileName")) for link in links}) <= 1
        self.paths = list(dict.fromkeys([tiff.path, *map(self.path_of, links)]))
        self.absent = [path for path in self.paths if not path.is_file()]
        self.pages = cache(self._pages)

    def _read_companion(self, path: Path) -> Element:
        if not path.is_file():
            raise MissingFileError(
                f"{self.tiff.name} is part of an OME set that {path.name} describes, and that file does not "
                "exist. Put it in the same folder."
            )
        with reading(path):
            if path.suffix.lower() in (".ome", ".xml"):
                return ElementTree.parse(path).getroot()
            with Directories(path) as other:
                return ElementTree.fromstring(_xml(other) or "")

    def path_of(self, link: Element | None) -> Path:
        """A file that was renamed still knows its own planes."""
        if link is None or self.alone or link.text == self.own_uuid or not link.get("FileName"):
            return self.tiff.path
        return self.tiff.path.parent / link.attrib["FileName"]

    def _pages(self, path: Path) -> list[Page] | None:
        if path == self.tiff.path:
            return self.tiff.pages
        if not path.is_file():
            return None
        with reading(path), Directories(path) as other:
            return other.pages


def open_frames(tiff: Directories, options: ReadOptions) -> Frames | None:
    if (xml := _xml(tiff)) is None:
        return None
    files = OmeSet(tiff, xml)
    if any(files.root.find(f".//{{*}}ModuloAlong{label}") is not None for label in "TZC"):
        raise InputError(
            f"{tiff.name} folds further axes into its time, depth or channel axis (OME modulo), which is not "
            "supported. Save one series of frames on its own."
        )
    images = [image for image in files.root.iterfind("{*}Image") if image.find("*/{*}TiffData") is not None]
    if not images:
        return None
    alone = len(images) == 1
    within = options if alone else replace(options, position=None)
    members = []
    for number, image in enumerate(images):
        pixels = image.findall("{*}Pixels")[0]
        labels = pixels.get("DimensionOrder", "XYCZT")[:1:-1]
        sizes = [int(pixels.get("Size" + label, 1)) for label in labels]
        shape = (
            *(size for size in sizes if size != 1),
            *(int(pixels.attrib[key]) for key in ("SizeY", "SizeX")),
        )
        opener = partial(_open_image, files, pixels, sizes, labels, within, alone=alone)
        dtype = native(tiff.first.layout.dtype)
        members.append(Member(str(number), shape, dtype, opener, image.get("Name", "")))
    if not alone and options.dataset is None:
        options = replace(options, dataset=options.position)
    return open_series(members, options, tiff.name, " If they are stage positions, --position does the same.")


def _open_image(
    files: OmeSet,
    pixels: Element,
    sizes: list[int],
    labels: str,
    options: ReadOptions,
    *,
    alone: bool,
) -> Frames:
    name, total = files.tiff.name, math.prod(sizes)
    files.tiff.first.layout.check(name, display_palette=True)
    check_shape((max(sizes), 1, 1), name)
    planes: dict[tuple[int, ...], Page] = {}
    for block in pixels.iterfind("{*}TiffData"):
        path = files.path_of(block.find("{*}UUID"))
        if (pages := files.pages(path)) is None:
            continue
        first = int(block.get("IFD", 0))
        count = int(
            block.get("PlaneCount", block.get("NumPlanes", 1 if "IFD" in block.attrib else len(pages)))
        )
        if first + count > len(pages):
            raise too_few_pages(path.name, first + count, len(pages))
        start = 0
        for label, size in zip(labels, sizes, strict=True):
            start = start * size + int(block.get("First" + label, 0))
        for index, page in zip(range(start, total), pages[first : first + count], strict=False):
            planes[index // (sizes[1] * sizes[2]), index // sizes[2] % sizes[1], index % sizes[2]] = page

    present = [path for path in files.paths if path not in files.absent]
    frames = select_planes(planes, sizes, relabel(sizes, labels, options), options, name, present)
    if files.absent:
        absent = [path.name for path in files.absent]
        frames.noting(f"The OME set of {name} is missing {counted(len(absent), 'file')}: {listing(absent)}.")
    if alone and (unlisted := len(files.tiff.images) - len(planes)) > 0:
        frames.noting(
            f"{name} has {counted(unlisted, 'page')} that its OME header does not list; they are not read."
        )
    return frames.described(sidecars=files.sidecars)
