"""Numbers from text and bytes. No count in a file is trusted before the data are seen."""

import io
import itertools
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

PIECE = 2**20  # bytes of text that are split into words at once, so that memory stays small
EXPONENTS = bytes.maketrans(b"dD", b"eE")  # Fortran writes 1.5D+00
LARGEST = 2**53  # of the integers that a float holds


def words(raw: bytes) -> str:
    return raw.decode(errors="replace").strip()


def truncated(where: str, detail: str) -> ValueError:
    return ValueError(f"The file is truncated or damaged in {where}: {detail}. Save it again.")


def floats(text: bytes, where: str) -> Float[np.ndarray, " numbers"]:
    """All readers get the numbers of a text from here."""
    stream = io.BytesIO(text.translate(EXPONENTS))
    pieces = iter(lambda: stream.read(PIECE) + stream.readline(), b"")
    try:
        return np.fromiter(
            map(float, itertools.chain.from_iterable(map(bytes.split, pieces))), float
        )
    except ValueError:
        for line, entries in enumerate(text.split(b"\n"), 1):
            for entry in entries.split():
                try:
                    float(entry.translate(EXPONENTS))
                except ValueError:
                    raise ValueError(
                        f"Line {line} of {where} has {words(entry)[:30]!r} in place of a number."
                    ) from None
        raise


def integers(values: np.ndarray, where: str) -> Int[np.ndarray, "..."]:
    is_whole = (
        (values > -LARGEST) & (values < LARGEST) if values.dtype.kind != "u" else values < LARGEST
    )
    if values.dtype.kind == "f":
        is_whole &= values == np.rint(values)
    if not is_whole.all():
        raise truncated(where, f"{values[~is_whole][0]} stands in place of a count or a label")
    return values.astype(np.int64)


def count_in(text: bytes, where: str) -> int:
    """The count that `text` starts with."""
    if not (match := re.match(rb"\s*\+?(\d{1,30})(\s|\Z)", text)):
        raise truncated(where, f"{words(text[:30])!r} stands in place of a count")
    return int(match[1])


class NumberRows(NamedTuple):
    """The numbers of the lines that have any."""

    values: Float[np.ndarray, " numbers"]
    starts: Int[np.ndarray, " lines"]
    lengths: Int[np.ndarray, " lines"]
    where: str

    @classmethod
    def of(cls, text: bytes, where: str) -> "NumberRows":
        values, letters = floats(text, where), np.frombuffer(b"\n" + text + b"\n", np.uint8)
        is_blank = letters <= ord(" ")
        firsts = np.flatnonzero(is_blank[:-1] > is_blank[1:])
        ends = np.unique(np.searchsorted(firsts, np.flatnonzero(letters == ord("\n"))))
        return cls(values, ends[:-1], np.diff(ends), where)

    def columns(self, count: int, among: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The first numbers of these lines."""
        starts, lengths = self.starts[among], self.lengths[among]
        if (short := np.flatnonzero(lengths < count)).size:
            line = self.values[starts[short[0]] :][: lengths[short[0]]]
            text = " ".join(f"{value:.10g}" for value in line)
            raise truncated(self.where, f"the line {text!r} should have {count} numbers")
        return self.values[starts[:, None] + np.arange(count)]


class Labels:
    """Finds things by the numbers that a file gives them, which may have gaps and any order."""

    def __init__(self, labels: Int[np.ndarray, " things"], what: str) -> None:
        self.order, self.what = np.argsort(labels, kind="stable"), what
        self.sorted = labels[self.order]
        if (twice := np.flatnonzero(np.diff(self.sorted) == 0)).size:
            raise ValueError(f"It has two {what}s with the number {self.sorted[twice[0]]}.")
        self.has_gaps = len(labels) == 0 or np.ptp(labels) >= len(labels)

    def rows(self, wanted: Int[np.ndarray, "*shape"], user: str) -> Int[np.ndarray, "*shape"]:
        places = np.searchsorted(self.sorted, wanted) if self.has_gaps else wanted - self.sorted[0]
        is_missing = (places < 0) | (places >= len(self.sorted))
        if len(self.sorted):
            is_missing |= self.sorted.take(places, mode="clip") != wanted
        if is_missing.any():
            raise truncated(user, f"there is no {self.what} {wanted[is_missing][0]}")
        return self.order[places]
