"""The sections of a Gmsh file, and the numbers in them, whether text or binary."""

import re
from collections.abc import Iterator

import numpy as np

from .numbers import count_in, floats, integers, truncated, words


class Stream:
    """Hands out a section's numbers in turn. Text has no `byte_order`."""

    def __init__(self, where: str, body: bytes, byte_order: str, size_bytes: str) -> None:
        self.where, self.byte_order, self.size_bytes, self.at = where, byte_order, size_bytes, 0
        self.data = np.frombuffer(body, np.uint8) if byte_order else floats(body, where)

    def take(self, count: int, kind: str) -> np.ndarray:
        """So many items of a NumPy `kind`, which text does not tell apart."""
        dtype = np.dtype(self.byte_order + kind if self.byte_order else float)
        width = dtype.itemsize // self.data.itemsize
        left = (len(self.data) - self.at) // width
        if not 0 <= count <= left:
            raise truncated(self.where, f"it promises {count:,} more numbers, but holds {left:,}")
        self.at += count * width
        return self.data[self.at - count * width : self.at].view(dtype)

    def floats(self, count: int) -> np.ndarray:
        return self.take(count, "f8").astype(float)

    def ints(self, count: int) -> np.ndarray:
        return integers(self.take(count, "i4"), self.where)

    def sizes(self, count: int) -> np.ndarray:
        return integers(self.take(count, f"u{self.size_bytes}"), self.where)

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def promised(self, count: int, what: str) -> int:
        if not 0 <= count <= len(self.data):
            raise truncated(self.where, f"it promises {count:,} {what}, more than it can hold")
        return count


class Sections:
    """A file's sections by name, and its format."""

    def __init__(self, content: bytes) -> None:
        self.bodies: dict[str, list[bytes]] = {}
        start, opening = 0, re.compile(rb"\$(\w*)[^\n]*\n?")
        while match := opening.search(content, start):
            name = words(match[1])
            if (end := content.find(b"$End" + match[1], match.end())) < 0:
                raise truncated(f"${name}", f"there is no $End{name}")
            self.bodies.setdefault(name, []).append(content[match.end() : end])
            start = end + 1
        if "ParametricNodes" in self.bodies:
            raise ValueError(
                "It has parametric nodes. Save it as 4.1, or with Mesh.SaveParametric = 0."
            )
        for name in ("MeshFormat", "Nodes", "Elements"):
            if name not in self.bodies:
                raise truncated("its list of sections", f"there is no ${name}")
        self.version, self.byte_order, self.size_bytes = _format(self.bodies["MeshFormat"][0])

    def streams(self, name: str) -> Iterator[tuple[Stream, int]]:
        """Each, and in version 2 the count in its first line. They must be read to the end."""
        for body in self.bodies.get(name, ()):
            count, order = 0, self.byte_order
            if self.version == 2:
                line, _, body = body.lstrip().partition(b"\n")
                count = count_in(line, f"${name}")
                if name == "Periodic":  # it is text in binary files too
                    body, order = re.sub(rb"Affine[^\n]*", b"", body), ""
            stream = Stream(f"${name}", body, order, self.size_bytes)
            yield stream, stream.promised(count, "entries")
            rest = stream.data[stream.at :]
            if rest.tobytes().strip() if order else len(rest):
                raise truncated(stream.where, "it holds more than its header says")


def _format(body: bytes) -> tuple[int, str, str]:
    line, _, rest = body.lstrip().partition(b"\n")
    version, is_binary, size = [*words(line).split(), "", "", ""][:3]
    if not re.fullmatch(r"2(\.[012]0*)?|4\.10*", version):
        raise ValueError(
            f"Its Gmsh format is {version[:20]!r}, but only 2.2 and 4.1 are supported. Convert it "
            "with: gmsh FILE -save -format msh41 -o NEW.msh"
        )
    if is_binary == "0":
        return int(version[0]), "", size
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(rest[:4])
    if is_binary != "1" or not order or size not in ("8", "4" if version[0] == "4" else "8"):
        raise truncated("$MeshFormat", f"{words(line)[:30]!r} is neither text nor known binary")
    return int(version[0]), order, size
