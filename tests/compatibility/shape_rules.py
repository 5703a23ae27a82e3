"""How the shapes of today may differ from the release's. Both are as `shapes.describe` gives them."""

from collections.abc import Iterator
from typing import NamedTuple


class Difference(NamedTuple):
    what: str
    #: Whether all that the release wrote can still be read, and means the same.
    only_adds: bool = False


def violations(released: dict, today: dict) -> list[str]:
    found = []
    comparison = _Comparison(released["structs"], today["structs"])
    for group, number in (("sent", "protocol"), ("stored", "format"), ("kept by clients", None)):
        if number and today[number] - released[number] not in (0, 1):
            found.append(f"the {number} is {today[number]}, and may only be the release's or one more")
        for what, only_adds in comparison.of_groups(released[group], today[group]):
            if not only_adds:
                found.append(f"{what}; only trailing fields with defaults and union members may be added")
            elif number and today[number] == released[number]:
                found.append(f"{what}, so the {number} must rise to {released[number] + 1}")
    for message, since in today["since"].items():
        # No older protocol than the release's is spoken any more.
        due = released["protocol"] + (message not in released["since"])
        if since != due:
            found.append(f"{message} has since = {since}, and must have {due}")
    return found


class _Comparison:
    def __init__(self, old_structs: dict, new_structs: dict) -> None:
        self._old_structs = old_structs
        self._new_structs = new_structs
        #: The pairs of structs that are being compared, since a struct may hold its own kind.
        self._open: set[tuple[str, str]] = set()

    def of_groups(self, old: dict, new: dict) -> Iterator[Difference]:
        for label in old | new:
            if label not in new:
                yield Difference(f"{label} is gone")
            elif label not in old:
                yield Difference(f"{label} is new", only_adds=True)
            else:
                yield from self._of_shapes(label, old[label], new[label])

    def _of_shapes(self, where: str, old, new) -> Iterator[Difference]:
        olds, news = _members(old, self._old_structs), _members(new, self._new_structs)
        for kind in olds | news:
            if kind not in news:
                yield Difference(f"{where} can no longer be {kind}")
            elif kind not in olds:
                yield Difference(f"{where} can now be {kind}", only_adds=True)
            elif isinstance(olds[kind], list):
                yield from self._of_parts(where, olds[kind], news[kind])

    def _of_parts(self, where: str, old: list, new: list) -> Iterator[Difference]:
        if old[0] != "struct":
            for position, parts in enumerate(zip(old[1:], new[1:], strict=True)):
                yield from self._of_shapes(f"{where}[{position}]", *parts)
        elif (pair := (old[1], new[1])) not in self._open:
            self._open.add(pair)
            yield from self._of_structs(where, self._old_structs[old[1]], self._new_structs[new[1]])
            self._open.remove(pair)

    def _of_structs(self, where: str, old: dict, new: dict) -> Iterator[Difference]:
        olds, news = _fields(old), _fields(new)
        old_names = [name for name, *_ in old["fields"]]
        for place, (name, shape, *default) in olds.items():
            if place not in news:
                yield Difference(f"{where}.{name} is gone")
                continue
            new_name, new_shape, *new_default = news[place]
            # Two fields of one type can change places without a change of shape. Only their names show it.
            if new_name != name and new_name in old_names:
                yield Difference(f"{where}.{new_name} has moved to the place of {name}")
            if default != new_default:
                yield Difference(f"{where}.{name} has another default", only_adds=not default)
            yield from self._of_shapes(f"{where}.{name}", shape, new_shape)
        for place, (name, _, *default) in news.items():
            if place not in olds and name in old_names:
                yield Difference(f"{where}.{name} has moved")
            elif place not in olds:
                lack = "" if default else " and has no default"
                yield Difference(f"{where}.{name} is new{lack}", only_adds=bool(default))


def _fields(struct: dict) -> dict:
    """Each field under what a decoder knows it by."""
    if struct["as"] == "map":
        return {field[0]: field for field in struct["fields"]}
    return dict(enumerate(struct["fields"]))


def _members(shape, structs: dict) -> dict:
    """Each thing that a value of `shape` can be, under what a decoder tells it from the others by."""
    match shape:
        case ["union", *members]:
            return {kind: part for member in members for kind, part in _members(member, structs).items()}
        case ["enum", *values]:
            return {f"the value {value!r}": None for value in values}
        case ["packed", layout]:
            return {f"packed as {layout}": None}
        case ["struct", name]:
            return {f"a struct ({structs[name]['as']}, tag {structs[name]['tag']!r})": shape}
        case ["tuple", *parts]:
            return {f"a tuple of {len(parts)}": shape}
        case [kind, *_]:
            return {kind: shape}
    return {shape: None}
