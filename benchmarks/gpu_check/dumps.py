"""What a card would do for one program, read from XLA's dump of it."""

import collections
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

_ARRAY = re.compile(r"\b(pred|[a-z]+(\d+)\w*)\[([\d,]*)\]")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(,.*)?$")
_THUNK = re.compile(r"( *)(\d+): k(\w+)")
_PART = re.compile(r" *(condition|body|false_branch|true_branch|branch_\d+):")
_PICKS = {"gather", "dynamic-slice", "slice"}
_UPDATES = {"dynamic-update-slice": 1, "scatter": 2}  # in place, from this operand
_SLICING = "DynamicSliceFusion"  # the host may have to fetch its offsets, so it counts as a wait
_LAUNCHES = {_SLICING, "CustomKernel", "Kernel", "Copy", "Memzero", "Memset32BitValue", "Fft", "CustomCall"}


class Instruction(NamedTuple):
    operation: str
    operands: list[str]
    elements: int
    size: int  # bytes
    rest: str


@dataclass
class Thunk:
    kind: str
    name: str  # of its instruction
    parts: list[list["Thunk"]] = field(default_factory=list)  # a loop's condition and body, or the branches


def _size(arrays: list[tuple[int, int]]) -> tuple[int, int]:
    return sum(count for count, _ in arrays), sum(map(math.prod, arrays))


def _computations(text: str) -> dict[str, dict[str, Instruction]]:
    found: dict[str, dict[str, Instruction]] = {}
    for line in text.splitlines():
        if begun := re.match(r"(?:ENTRY )?%(\S+) .*{$", line):
            own = found[begun[1]] = {}
            arrays: dict[str, list[tuple[int, int]]] = {}  # the elements of each, and the bytes of one
        elif parsed := _INSTRUCTION.match(line):
            name, shape, operation, listed, rest = parsed.groups("")
            arrays[name] = [
                (math.prod(map(int, filter(None, sides.split(",")))), int(bits or 8) // 8)
                for _, bits, sides in _ARRAY.findall(shape)
            ]
            for whole, at in re.findall(r"%([^\s,#]+)#(\d+)", listed):  # as JAX 0.12 writes a tuple's part
                part = Instruction("get-tuple-element", [whole], *_size(arrays[whole][int(at) :][:1]), "")
                own[f"{whole}#{at}"] = part
            own[name] = Instruction(operation, re.findall(r"%([^\s,]+)", listed), *_size(arrays[name]), rest)
    return found


def _fused_bytes(body: dict[str, Instruction]) -> float:
    """Each array is read once at most, and only as much of it as the results need."""
    shares, root = collections.defaultdict[str, float](float), list(body)[-1]
    moved = 0.0
    for name in body[root].operands if body[root].operation == "tuple" else [root]:
        shares[name] = 1.0
        while body[name].operation == "bitcast":
            name = body[name].operands[0]
        source = _UPDATES.get(body[name].operation)
        moved += body[name if source is None else body[name].operands[source]].size
    for name, each in reversed(body.items()):
        share = min(shares[name], 1.0)
        moved += share * each.size * (each.operation == "parameter")
        for at, operand in enumerate(each.operands):
            if at == 0 and each.operation in _PICKS:
                shares[operand] += share * each.elements / body[operand].elements
            elif at or each.operation not in _UPDATES:
                shares[operand] += share
    return moved


def _thunks(sequence: str, metadata: str) -> list[Thunk]:
    names = {at: name for name, at in re.findall(r'profile_annotation: "(.*)"\s+thunk_id: (\d+)', metadata)}
    top = Thunk("Sequential", "", [[]])
    within = [(-1, top)]
    for line in sequence.splitlines():
        if parsed := _THUNK.match(line):
            while within[-1][0] >= len(parsed[1]):
                within.pop()
            thunk, parent = Thunk(parsed[3], names.get(parsed[2].lstrip("0"), "")), within[-1][1]
            parent.parts = parent.parts or [[]]
            parent.parts[-1].append(thunk)
            within.append((len(parsed[1]), thunk))
        elif part := _PART.match(line):
            while part[1] != "condition" and within[-1][0] >= len(line) - len(line.lstrip()):  # XLA's indents
                within.pop()
            within[-1][1].parts.append([])
    return top.parts[0]


class Dump:
    """``folder`` holds the dump of one program, whose loops and branches `trips.named` has named."""

    def __init__(self, folder: Path) -> None:
        def read(ending: str) -> str:
            (path,) = folder.glob(f"*{ending}")
            return path.read_text()

        self.computations = _computations(read("gpu_after_optimizations.txt"))
        self.instructions = {name: each for body in self.computations.values() for name, each in body.items()}
        self.thunks = _thunks(read("thunk_sequence.txt"), read("thunk_metadata.txt"))
        self.kernels = [path.read_text() for path in folder.glob("*.ptx")]

    @property
    def compare_and_swaps(self) -> int:
        if not self.kernels:
            raise FileNotFoundError("XLA dumped no PTX.")
        return sum(len(re.findall(r"\batom\.[\w.]*\bcas\b", text)) for text in self.kernels)

    def _bytes(self, name: str) -> float:
        each = self.instructions[name]
        if each.operation == "fusion":
            return _fused_bytes(self.computations[re.findall(r"calls=%([^\s,]+)", each.rest)[0]])
        return 2 * each.size  # a copy, a sort or a transform reads about as much as it writes

    def _site(self, thunk: Thunk) -> int:
        if site := re.search(r'op_name="[^"]*site(\d+)/(while|cond)"', self.instructions[thunk.name].rest):
            return int(site[1])
        raise ValueError(f"XLA made {thunk.name}, whose trips the CPU has not counted.")

    def cost(self, tally: Sequence[int], calls: int = 1) -> collections.Counter[str]:
        """The syncs, launches and bytes of ``calls`` of the program, over which ``tally`` was summed."""
        return self._cost(self.thunks, tally, calls)

    def _cost(self, thunks: list[Thunk], tally: Sequence[int], times: int) -> collections.Counter[str]:
        total = collections.Counter[str]()
        for thunk in thunks:
            if thunk.kind in _LAUNCHES:
                total.update(launches=times, bytes=round(times * self._bytes(thunk.name)))
                total.update(syncs=times * (thunk.kind == _SLICING))
                continue
            if thunk.kind == "Sequential":
                runs = [times]
            elif thunk.kind == "Conditional":
                runs = [int(tally[self._site(thunk) + at]) for at in range(len(thunk.parts))]
                total.update(syncs=times)
            elif thunk.kind != "While":
                raise ValueError(f"What a thunk of the kind {thunk.kind} costs is not known.")
            elif known := re.search(r'"known_trip_count":{"n":"(\d+)"', self.instructions[thunk.name].rest):
                runs = [0, times * int(known[1])]
            else:
                trips = int(tally[self._site(thunk)])
                runs = [times + trips, trips]
                total.update(syncs=times + trips)
            for part, count in zip(thunk.parts, runs, strict=True):
                total.update(self._cost(part, tally, count))
        return total
