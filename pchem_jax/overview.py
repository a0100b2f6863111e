"""A result's summary in words, shared by the terminal, notebooks and the report."""

import textwrap
from typing import Any, NamedTuple

from pchem_jax.status import Status


class Overview(NamedTuple):
    headline: str
    quantities: list[tuple[str, ...]]  # a header row, then a row a quantity
    flags: list[tuple[str, ...]]  # name, pixels and advice of each flag that occurs
    notes: list[str]

    def as_text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.quantities, strict=True)]
        lines = [self.headline]
        lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in self.quantities]
        paragraphs = [f"{name}: {pixels}. {advice}" for name, pixels, advice in self.flags] + self.notes
        return "\n".join(lines + [textwrap.fill(text, 100, subsequent_indent="  ") for text in paragraphs])


def number(value: float | None, digits: int = 4) -> str:
    """A value to a few significant digits, without an exponent for thousands."""
    if value is None:
        return "none"
    return f"{value:.1f}" if 1e3 <= abs(value) < 1e12 else f"{value:.{digits}g}"


def share(part: int, whole: int) -> str:
    """A percentage that reads 0 or 100 only when it is exactly that."""
    percent = 100 * part / whole
    if 0 < percent < 0.1:
        return "<0.1%"
    return f"{min(percent, 99.9) if part < whole else 100:.1f}%"


def gain_verdict(spread: dict[str, Any]) -> str:
    """Whether the gain map shows the sensor or the noise of its estimate."""
    true, noise = 100 * spread["true"], 100 * spread["noise"]
    shows = "the sensor" if true > 2 * noise else "mostly noise" if noise > true else "both"
    return (
        f"The sensor's gain is {number(spread['sensor_gain'])} e-/DN. Pixels truly differ by {true:.2f}%, "
        f"and each estimate has {noise:.2f}% of noise: the gain map shows {shows}."
    )


def overview(summary: dict[str, Any]) -> Overview:
    statistics = summary["statistics"]
    rows, columns = summary["shape"]
    pixels, ok = rows * columns, statistics["ok"]
    headline = f"{rows} x {columns} pixels: {ok:,} ok ({share(ok, pixels)})"
    if statistics["over"] != "ok":
        headline += "; the figures below are of all pixels, flagged ones too"
    quantities: list[tuple[str, ...]] = [("map", "unit", "median", "5% to 95%", "median error")]
    for name, found in statistics["maps"].items():
        span = f"{number(found['p05'])} to {number(found['p95'])}"
        row = (name, summary["units"][name], number(found["median"]), span, number(found["stderr"], 2))
        quantities.append(row)
    flags: list[tuple[str, ...]] = [
        (Status[name].reasons[0], f"{count:,} ({share(count, pixels)})", Status[name].advice)
        for name, count in statistics["flags"].items()
        if count
    ]
    spread = statistics["gain_spread"]
    return Overview(
        headline, quantities, flags, ([gain_verdict(spread)] if spread else []) + summary["warnings"]
    )
