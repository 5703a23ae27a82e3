"""`kvstore txn`."""

import codecs
from typing import BinaryIO

import click
import msgspec

from kvstore.client.items import Json
from kvstore_api.cli.connection import CommandClient, connected, fail, print_json
from kvstore_api.http import limits


class _Body(msgspec.Struct, forbid_unknown_fields=True):
    ops: list[Json]


@click.command()
@click.argument("file", type=click.File("rb"), default="-")
@connected()
def txn(db: CommandClient, file: BinaryIO) -> None:
    """Run the operations in FILE, or on standard input, at one instant or not at all, and print their
    results.

    The input is the body of POST /v1/txn, such as {"ops": [{"op": "add", "key": "hits", "amount": 1}]}.
    """
    if file.isatty():
        raise click.UsageError("give the transaction as a FILE, or through a pipe")
    most = limits.MAX_TRANSACTION_BYTES + limits.MAX_UNCOUNTED_BYTES
    text = file.read(most + 1)
    if len(text) > most or len(text) - limits.uncounted_bytes(text) > limits.MAX_TRANSACTION_BYTES:
        fail("a transaction has at most 8 MiB; split it")
    try:
        operations = msgspec.json.decode(text.removeprefix(codecs.BOM_UTF8), type=_Body).ops
        results = db.send_transaction(operations)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError, TypeError) as error:
        fail(f'the input is not UTF-8 JSON of the form {{"ops": [...]}}: {str(error)[:200]}')
    print_json({"results": results})
