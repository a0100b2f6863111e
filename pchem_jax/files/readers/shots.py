"""Files that each hold a few images, which may be of different things and not a run of frames."""

from collections.abc import Sequence

import numpy as np

from pchem_jax.files.readers.checks import ChoiceError, listing
from pchem_jax.files.readers.combining import KeptFrames, join
from pchem_jax.files.readers.frames import Frames
from pchem_jax.files.readers.members import MOST_DISTINCT_IMAGES
from pchem_jax.files.readers.options import ALL, ReadOptions
from pchem_jax.files.readers.vendors import andor_spool

MOST_IMAGES, FEWEST_SHOTS = 4, 8
"""So many files of so few frames each are unlikely to be the parts of one recording."""


def join_files(parts: Sequence[Frames], names: Sequence[str], options: ReadOptions, name: str) -> Frames:
    """Join files end to end, unless each holds one image of each of several stacks."""
    count, members = parts[0].shape[0], parts[0].members
    if (
        len(parts) == 1
        or count == 1
        or options.dataset == ALL
        or any(part.shape[0] != count for part in parts)
    ):
        return join(parts, names)
    if andor_spool.PART.fullmatch(names[0]):  # it does split a recording so finely
        return join(parts, names)
    otherwise = f"If they are all frames of one stack, --dataset {ALL} joins them."
    if 1 < len(members) <= MOST_DISTINCT_IMAGES and members == parts[1].members:
        raise ChoiceError(
            f"Each file of {name} holds the datasets {listing(members)}, which may be amplifiers or the "
            f"images of one shot. Pick one with --dataset, such as --dataset {members[0]}. {otherwise}"
        )
    if (
        count > MOST_IMAGES
        or len(parts) < FEWEST_SHOTS
        or (options.frames and options.frames[2] % count == 0)
    ):
        return join(parts, names)
    if (chosen := options.number("channel")) is None or chosen >= count:
        raise ChoiceError(
            f"Each of the {len(parts)} files of {name} holds {count} images, which may be of different "
            f"stacks. Pick one of each with --channel, from 0 to {count - 1}. {otherwise}"
        )
    for part in parts:
        part.notes = tuple(note for note in part.notes if not note.startswith("--channel does not apply"))
    return join([KeptFrames(part, np.array([chosen])) for part in parts], names)
