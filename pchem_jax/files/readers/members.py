"""Choose among the datasets, HDUs or series of one file."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pchem_jax.errors import InputError
from pchem_jax.files.readers.checks import ChoiceError, listing, shape_text
from pchem_jax.files.readers.combining import join
from pchem_jax.files.readers.frames import Frames
from pchem_jax.files.readers.names import natural_key, template
from pchem_jax.files.readers.options import ALL, ReadOptions
from pchem_jax.files.readers.sequences import put_in_order

MOST_DISTINCT_IMAGES = 16
"""More numbered images of one shape than this are frames, not amplifiers or detectors."""
FRAME_NAMES = ("", "arr", "frame", "image", "img")
PART_NAMES = ("amp", "amplifier", "ccd", "chip", "det", "detector", "segment", "channel", "chan", "ch", "pos")
"""Images that are numbered under these names are never frames, however many they are."""


class Attached(str):
    """A dataset given as FILE::DATASET. It is meant for this file, so it is never passed over."""


class Member(NamedTuple):
    key: str
    """What `dataset` must be to pick it."""
    shape: tuple[int, ...]
    dtype: np.dtype
    open: Callable[[], Frames]
    title: str = ""
    """A second name that also picks it."""

    def __str__(self) -> str:
        title = f" {self.title!r}" if self.title else ""
        return f"{self.key}{title} ({shape_text(self.shape)}, {self.dtype})"


def open_member(
    members: Sequence[Member],
    options: ReadOptions,
    name: str,
    advice: str = "",
    *,
    among_all: bool = False,
    if_none: str = "Give a file with an array of numbers, (frames, rows, columns).",
) -> Frames:
    """Open the member that `dataset` names, or else the only one that can be a stack.

    Single images beside a stack are taken for its accessories, unless the choice is `among_all` members.
    """
    images = [member for member in members if len(member.shape) >= 2 and member.dtype.kind in "uif"]
    cubes = [member for member in images if len(member.shape) > 2]
    candidates = _run_of_frames(images) if len(images) > MOST_DISTINCT_IMAGES + len(cubes) else []
    candidates = list(members) if among_all else [*cubes, *candidates] or images

    if options.dataset is not None:
        wanted = str(options.dataset).strip("/")
        found = [member for member in members if wanted == member.key]
        found = found or [member for member in members if wanted.casefold() == member.title.casefold() != ""]
        found = found or [member for member in images if wanted and member.key.startswith(wanted + "/")]
        if len(found) == 1 or (found and _are_frames(found)):
            return _open_all(found, options, name)
        if wanted == ALL and candidates:
            return _open_all(candidates, options, name)
        if not found:
            raise ChoiceError(
                f"{name} has no dataset {wanted!r}. It holds {listing(candidates or members) or 'nothing'}. "
                f"Name one with --dataset, or for this file alone as {name}::DATASET."
            )
        candidates = found
    if not candidates:
        raise InputError(f"{name} holds no frames: it has {listing(members) or 'no data'}. {if_none}")
    if len(candidates) == 1 or _are_frames(candidates):
        frames = _open_all(candidates, options, name)
        if len(candidates) == 1 and len(images) > 1:
            frames.noting(f"{name} holds several arrays; read {candidates[0]}, the only stack among them.")
        return frames
    alike = len({(member.shape[-2:], member.dtype) for member in candidates}) == 1
    raise ChoiceError(
        f"{name} holds {len(candidates)} datasets: {listing(candidates, 16)}. Pick one with --dataset, "
        f"such as --dataset {candidates[0].key}, or as {name}::{candidates[0].key}.{advice}"
        + (f" If they are parts of one stack, --dataset {ALL} joins them." if alike else "")
    )


def open_series(members: Sequence[Member], options: ReadOptions, name: str, advice: str = "") -> Frames:
    """A file with one series has no use for `dataset`, which may be meant for another stack."""
    if len(members) == 1 and not isinstance(options.dataset, Attached):
        return members[0].open()
    return open_member(members, options, name, advice, among_all=True)


def only_series(frames: Frames, options: ReadOptions, name: str) -> Frames:
    return open_series([Member("0", frames.shape, frames.dtype, lambda: frames)], options, name)


def _kind(member: Member) -> tuple[str, tuple[int, ...], np.dtype]:
    return template(member.title or member.key), member.shape, member.dtype


def _run_of_frames(images: Sequence[Member]) -> list[Member]:
    """The single images that come in long numbered runs."""
    groups: dict[str, list[Member]] = {}
    for member in images:
        if len(member.shape) == 2:
            groups.setdefault(_kind(member)[0], []).append(member)
    return [member for group in groups.values() if len(group) > MOST_DISTINCT_IMAGES for member in group]


def _are_frames(members: Sequence[Member]) -> bool:
    """Whether these are the numbered frames of one stack, saved one to a dataset."""
    kinds = {_kind(member) for member in members}
    stem, shape, _ = next(iter(kinds))
    if stem.rpartition("/")[2] in PART_NAMES:
        return len({(member.title or member.key).rpartition("/")[2] for member in members}) == 1
    named_so = stem.rpartition("/")[2] in FRAME_NAMES
    return len(kinds) == 1 and len(shape) == 2 and (named_so or len(members) > MOST_DISTINCT_IMAGES)


def _open_all(members: Sequence[Member], options: ReadOptions, name: str) -> Frames:
    if len(members) == 1:
        return members[0].open()
    members, notes = sorted(members, key=lambda member: natural_key(member.key)), []
    if _are_frames(members):
        # A title that repeats tells of several stacks. Otherwise the key, which is its place, says enough.
        titled = len({member.title for member in members}) < len(members)
        names = [
            f"{member.title} #{member.key}" if titled and member.title else member.key for member in members
        ]
        order = put_in_order(names, options, name)
        members = [members[index] for index in order.indices]
        notes = [] if titled and members[0].title else order.notes
    frames = join([member.open() for member in members], [f"{name}::{member.key}" for member in members])
    if frames.shape[0] == len(members):
        frames.members = [member.key for member in members]
    return frames.noting(*notes)
