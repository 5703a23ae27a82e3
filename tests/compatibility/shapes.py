"""Describes, as JSON, the shape of all that the imported kvstore sends and stores.

A shape is the name of a plain type with its bounds, or a list that starts with its kind:

    ["list", item]   ["tuple", first, ...]   ["dict", key, value]   ["union", member, ...]
    ["enum", value, ...]   ["packed", layout]   ["struct", name]

A struct's name leads to its entry under "structs". There, a field is `[name, shape]`, or
`[name, shape, default]`. Names are for the reader, except those of a map's fields, which are sent.
"""

import json
import struct
from collections.abc import Iterator
from importlib import import_module
from pkgutil import resolve_name, walk_packages
from types import ModuleType
from typing import get_origin

import msgspec
from msgspec import inspect

from tests.compatibility import places

_BOUNDS = ("gt", "ge", "lt", "le", "multiple_of", "min_length", "max_length", "pattern")
_PLAIN = ("Any", "None", "Bool", "Int", "Float", "Str", "Bytes", "Raw")


class Describer:
    def __init__(self) -> None:
        self.structs: dict[str, dict] = {}
        #: Each class that has been met, and its name in `structs`.
        self.names: dict[type, str] = {}

    def shape(self, kind):
        if isinstance(kind, struct.Struct):
            return ["packed", kind.format]
        return self._shape(inspect.type_info(kind))

    def _shape(self, info):
        match info:
            case inspect.Metadata():
                return self._shape(info.type)
            case inspect.StructType() | inspect.NamedTupleType():
                return ["struct", self._struct(info)]
            case inspect.UnionType():
                return ["union", *map(self._shape, info.types)]
            case inspect.EnumType():
                return ["enum", *(member.value for member in info.cls)]
            case inspect.LiteralType():
                return ["enum", *info.values]
            case inspect.TupleType():
                return ["tuple", *map(self._shape, info.item_types)]
            case inspect.CollectionType():  # Lists, sets and open tuples are all sent as arrays.
                return [_bounded("list", info), self._shape(info.item_type)]
            case inspect.DictType():
                return [_bounded("dict", info), self._shape(info.key_type), self._shape(info.value_type)]
        name = type(info).__name__.removesuffix("Type")
        if name not in _PLAIN:
            raise TypeError(f"{info} has no shape yet; give it one here")
        return _bounded(name.lower(), info)

    def _struct(self, info) -> str:
        if info.cls not in self.names:
            name = info.cls.__name__
            while name in self.names.values():
                name += "'"
            self.names[info.cls] = name
            self.structs[name] = {
                "as": "array" if getattr(info, "array_like", True) else "map",
                "tag": getattr(info, "tag", None),
                "fields": [self._field(field) for field in info.fields],
            }
        return self.names[info.cls]

    def _field(self, field: inspect.Field) -> list:
        described = [field.encode_name, self._shape(field.type)]
        if field.required:
            return described
        default = field.default_factory() if field.default is msgspec.NODEFAULT else field.default
        return [*described, msgspec.to_builtins(default)]


def _bounded(name: str, info) -> str:
    bounds = ((bound, getattr(info, bound, None)) for bound in _BOUNDS)
    return " ".join([name, *(f"{bound}={value}" for bound, value in bounds if value is not None)])


def _modules() -> Iterator[ModuleType]:
    for package in map(import_module, ("kvstore", "kvstore_api", "kvstore_storage")):
        for found in walk_packages(package.__path__, f"{package.__name__}."):
            if not found.name.endswith("__main__"):
                yield import_module(found.name)


def _definitions() -> Iterator[tuple[str, object]]:
    """Each record class and each fixed layout of the product, with its place."""
    for module in _modules():
        for name, value in vars(module).items():
            is_record = isinstance(value, type) and issubclass(value, msgspec.Struct)
            if isinstance(value, struct.Struct) or (is_record and value.__module__ == module.__name__):
                yield f"{module.__name__}:{name}", value


def _is_base(kind) -> bool:
    """A class that others extend only lends them its fields, and is not sent itself."""
    return isinstance(kind, type) and any(
        sub.__module__.startswith("kvstore") for sub in kind.__subclasses__()
    )


def describe(describer: Describer | None = None) -> dict:
    describer = describer or Describer()
    messages = {
        kind.__struct_config__.tag: kind
        for _, kind in _definitions()
        if isinstance(kind, type) and issubclass(kind, places.Message) and not _is_base(kind)
    }
    sent = places.SENT | {f"message {tag}": places.wire_type(kind) for tag, kind in messages.items()}
    for question, answer in places.QUESTIONS.items():
        tag = places.tag_of_question(question)
        sent |= {f"question {tag}": question, f"answer to {tag}": answer}
    groups = {"sent": sent, "stored": places.STORED, "kept by clients": places.KEPT_BY_CLIENTS}
    shapes = {
        group: {label: describer.shape(kinds[label]) for label in sorted(kinds)}
        for group, kinds in groups.items()
    }
    shapes["stored"] |= {f"table {name}": "table" for name in sorted(places.TABLES)}
    description = {
        "protocol": places.PROTOCOL,
        "format": places.FORMAT,
        **shapes,
        "since": {f"message {tag}": messages[tag].since for tag in sorted(messages)},
        "structs": dict(sorted(describer.structs.items())),
    }
    return json.loads(json.dumps(description))  # As it would be read from a file: no tuples.


def unlisted() -> list[str]:
    """The places of records that `describe` does not reach, and that are not known to be local."""
    describe(describer := Describer())
    known = [
        *(get_origin(kind) or kind for kind in describer.names),
        *places.SENT.values(),
        *places.STORED.values(),
    ]
    known += [resolve_name(place) for place in places.LOCAL if ":" in place]
    local_modules = tuple(place + end for place in places.LOCAL for end in ".:")
    return [
        place
        for place, value in _definitions()
        if value not in known and not _is_base(value) and not place.startswith(local_modules)
    ]


if __name__ == "__main__":
    print(json.dumps(describe()))
