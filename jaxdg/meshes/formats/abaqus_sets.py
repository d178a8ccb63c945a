"""The named sets of nodes or of elements in an Abaqus input file."""

import re
from typing import NamedTuple

import numpy as np

from .abaqus_cards import Card
from .numbers import Labels, floats, integers, truncated


class Set(NamedTuple):
    name: str  # as it was first spelt
    members: np.ndarray
    is_implied: bool  # by a *NODE or *ELEMENT line
    is_in_part: bool


def full_name(card: Card, option: str, deck: list[Card]) -> str:
    """A part's name that the assembly uses too follows the instance's, as it does in Abaqus."""
    name = card.options.get(option, "")
    others = (a for a in deck if card.is_in_part and not a.is_in_part and a.keyword == card.keyword)
    if name and any(other.options.get(option, "").upper() == name.upper() for other in others):
        instances = (a.options.get("NAME") for a in deck if a.keyword == "INSTANCE")
        return f"{next(instances, 'Part')}.{name}"
    return name


class Sets(dict[tuple[bool, str], Set]):
    """By whether they are a part's, and by their names in capitals, since case does not count."""

    def __init__(self, option: str, deck: list[Card]) -> None:
        self.option, self.deck = option, deck

    def add(self, card: Card, members: np.ndarray) -> None:
        if name := card.options.get(self.option):
            key = card.is_in_part, name.upper()
            new = Set(full_name(card, self.option, self.deck), members[:0], True, card.is_in_part)
            old = self.get(key, new)
            is_implied = old.is_implied and card.keyword != self.option
            self[key] = old._replace(
                members=np.union1d(old.members, members), is_implied=is_implied
            )

    def members(self, entry: str, card: Card) -> np.ndarray:
        """Of a set's name, or of a single number. Either may follow an instance's name."""
        name, own = entry.upper(), entry.upper().rpartition(".")[2]
        is_in_part = card.is_in_part or "INSTANCE" in card.options
        for key in (is_in_part, name), (True, name), (True, own), (False, own):
            if key in self:
                return self[key].members
        if re.fullmatch("[0-9]{1,15}", own):
            return np.array([int(own)])
        known = [own.name for own in self.values()]
        raise ValueError(
            f"There is no set {entry[:40]!r} for {card.where}. The sets are {known[:20]}."
        )

    def listed(self, card: Card, known: Labels) -> np.ndarray:
        """The members that the lines of `card` give."""
        if "GENERATE" in card.options:
            lines, members = card.numbers(), [known.sorted[:0]]
            for row in np.split(integers(lines.values, card.where), lines.starts)[1:]:
                if len(row) not in (2, 3) or (step := [*row, 1][2]) < 1:
                    raise truncated(card.where, f"{row.tolist()} is no first, last and step")
                within = known.sorted[slice(*np.searchsorted(known.sorted, [row[0], row[1] + 1]))]
                members.append(within[(within - row[0]) % step == 0])
            return np.concatenate(members)
        if not re.search(rb"[^\d\s,]", card.body):
            return integers(floats(card.body.replace(b",", b" "), card.where), card.where)
        entries = dict.fromkeys(entry for row in card.rows() for entry in row if entry)
        return np.concatenate([known.sorted[:0], *(self.members(a, card) for a in entries)])
