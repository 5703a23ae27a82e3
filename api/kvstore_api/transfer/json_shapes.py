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
_MOST_IN_AN_ERROR = 12
#: Under these names, even an empty array is taken for the records.
_OF_RECORDS = ("items", "data", "results", "records", "rows")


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
    if not wraps and _seems_an_error(names):
        raise Malformed(scanner.line, "this seems to be a server's error message; if not, use --format map")
    if wraps:
        return "wrapper"
    return "records" if options.value or names & {"value", "value_base64"} else "map"


def _seems_an_error(names: set[str]) -> bool:
    explained = names & {"message", "detail"} and (
        len(names) == 1 or names & {"status", "statuscode", "code"}
    )
    return len(names) <= _MOST_IN_AN_ERROR and bool(explained or names & {"error", "errors"})


def holds_records(scanner: JsonScanner, name: str) -> bool:
    """Whether the member that is next is an array of objects."""
    if scanner.peek() != "[":
        return False
    first = scanner.after_bracket()
    return first == "{" or (first == "]" and name in _OF_RECORDS)
