"""The `kvstore` command. A command's module is imported only when it runs, so that each starts quickly."""

import gc
from importlib import import_module

import click

from kvstore.release import VERSION

COMMANDS = {
    "serve": "kvstore_api.cli.serve:serve",
    "dev": "kvstore_api.cli.dev:dev",
    "get": "kvstore_api.cli.keys:get",
    "put": "kvstore_api.cli.keys:put",
    "delete": "kvstore_api.cli.keys:delete",
    "add": "kvstore_api.cli.keys:add",
    "touch": "kvstore_api.cli.keys:touch",
    "txn": "kvstore_api.cli.txn:txn",
    "lock": "kvstore_api.cli.lock:lock",
    "range": "kvstore_api.cli.ranges:range_",
    "count": "kvstore_api.cli.ranges:count",
    "watch": "kvstore_api.cli.ranges:watch",
    "import": "kvstore_api.cli.files:import_",
    "export": "kvstore_api.cli.files:export",
    "status": "kvstore_api.cli.membership:status",
    "init": "kvstore_api.cli.membership:init",
    "decommission": "kvstore_api.cli.membership:decommission",
    "simulate": "kvstore_api.cli.simulate:simulate",
    "verify": "kvstore_api.cli.verify:verify",
    "compact": "kvstore_api.cli.compact:compact",
    "recover": "kvstore_api.cli.recover:recover",
}


class LazyGroup(click.Group):
    """Imports a command's module only when that command is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module, _, attribute = COMMANDS[cmd_name].partition(":")
        gc.disable()  # Modules make no garbage, and searching them for some slows both start and exit.
        try:
            command: click.Command = getattr(import_module(module), attribute)
            gc.freeze()
        finally:
            gc.enable()
        return command


@click.group(cls=LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(VERSION, prog_name="kvstore")
def main() -> None:
    """An ordered, replicated key-value store."""
