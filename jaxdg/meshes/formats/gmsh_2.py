"""The sections of Gmsh's format 2.2."""

import array
import re
from collections.abc import Iterator

import numpy as np

from .gmsh_sections import COUNTS, Block, Format, Link, Nodes, Stream, Unsupported
from .numbers import integers, truncated


def nodes(body: bytes, form: Format) -> Nodes:
    count, stream = Stream.counted("Nodes", body, form)
    stream.promise(count, "nodes")
    if form.byte_order:
        record = np.dtype([("label", f"{form.byte_order}i4"), ("x", f"{form.byte_order}f8", 3)])
        table = stream.take(count * record.itemsize, "u1").view(record)
        labels, points = table["label"], table["x"]
    else:
        table = stream.floats(4 * count).reshape(count, 4)
        labels, points = table[:, 0], table[:, 1:]
    stream.finish()
    return Nodes(integers(labels, stream.where), points.astype(float), {})


def elements(body: bytes, form: Format) -> Iterator[Block]:
    count, stream = Stream.counted("Elements", body, form)
    stream.promise(count, "elements")
    values = stream.ints(len(stream.data) // (4 if form.byte_order else 1))
    stream.finish()
    # In text, the type and the number of tags stand between an element's label and its tags.
    skip = 1 if form.byte_order else 3
    for (number, tags), found in _starts(values, count, skip).items():
        starts = np.asarray(found)
        physical, entity = (values[starts + skip + k] if k < tags else 0 * starts for k in (0, 1))
        rows = values[starts[:, None] + (skip + tags + np.arange(COUNTS[number]))]
        yield Block(number, values[starts], rows, entity, physical)


def _starts(values: np.ndarray, count: int, skip: int) -> dict[tuple[int, int], array.array]:
    """Where the elements of each type and number of tags begin."""
    starts: dict[tuple[int, int], array.array] = {}
    entries, at, left = values.data, 0, count
    while left and at + 3 < len(entries):
        if skip == 1:
            number, run, tags, at = entries[at], entries[at + 1], entries[at + 2], at + 3
        else:
            number, run, tags = entries[at + 1], 1, entries[at + 2]
        if not (0 < run <= left and 0 <= tags < len(entries) - at - skip):
            break
        if number not in COUNTS:
            raise Unsupported(number, entries[at], entries[at + skip + tags])
        width = skip + tags + COUNTS[number]
        if (end := at + run * width) > len(entries):
            break
        if (number, tags) not in starts:
            starts[number, tags] = array.array("q")
        starts[number, tags].extend(range(at, end, width))
        at, left = end, left - run
    if left or at < len(entries):
        held = f"{count - left:,}" if left else "more"
        raise truncated("$Elements", f"it promises {count:,} elements, but holds {held}")
    return starts


def links(body: bytes) -> Iterator[Link]:
    """This section is text in binary files too."""
    body = re.sub(rb"Affine[^\n]*", b"", body)
    count, stream = Stream.counted("Periodic", body, Format(2, "", 8))
    for _ in range(count):
        dimensions, copy, original = stream.ints(3).tolist()
        yield Link(dimensions, (original, copy), stream.sizes(2 * stream.size()).reshape(-1, 2))
    stream.finish()
