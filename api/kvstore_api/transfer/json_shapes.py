"""What a JSON file that begins with an object is: records, a map, or a wrapper round records."""

from contextlib import suppress
from itertools import islice
from typing import Literal

from kvstore_api.transfer.exports import FORMAT
from kvstore_api.transfer.json_scanner import JsonScanner
from kvstore_api.transfer.records import Options, fold, names_key
from kvstore_api.transfer.text import Malformed

Shape = Literal["records", "map", "wrapper"]

_MEMBERS_TO_LOOK_AT = 10_000
_OF_AN_ERROR = {
    "error",
    "errors",
    "message",
    "detail",
    "code",
    "status",
    "title",
    "type",
    "path",
    "timestamp",
}


def shape_of(scanner: JsonScanner, options: Options) -> Shape:
    """Looks ahead, and leaves the scanner where it was."""
    if scanner.peek() != "{":
        return "records"
    names: set[str] = set()
    wraps = more_follows = False
    with (
        scanner.rewinding(),
        suppress(Malformed),
    ):  # The reader will meet that again, or is able to stream it.
        for name in islice(scanner.members(), _MEMBERS_TO_LOOK_AT):
            if names_key(name, options):
                return "records"
            names.add(fold(name))
            wraps = wraps or holds_records(scanner, name)
            if scanner.cell() == FORMAT and name == "format":
                return "records"
        more_follows = scanner.peek() in ("{", "[")
    if more_follows or not names or names == {"done", "count"} or (options.key and not wraps):
        return "records"
    if names <= _OF_AN_ERROR and names & {"error", "errors", "message", "detail"}:
        raise Malformed(scanner.line, "this seems to be a server's error message; if not, use --format map")
    if wraps:
        return "wrapper"
    return "records" if options.value or names & {"value", "value_base64"} else "map"


def holds_records(scanner: JsonScanner, name: str) -> bool:
    """Whether the member that is next is an array of objects."""
    if scanner.peek() != "[":
        return False
    first = scanner.after_bracket()
    return first == "{" or (first == "]" and name == "items")
