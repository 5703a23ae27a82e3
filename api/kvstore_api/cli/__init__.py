"""The `kvstore` command. A command's module is imported only when it runs, so that each starts quickly."""

import gc
from importlib import import_module

import click

from kvstore.release import VERSION
from kvstore_api.cli.unix import UNIX_COMMANDS, is_unix, stand_in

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
    "history": "kvstore_api.cli.past:history",
    "changes": "kvstore_api.cli.past:changes",
    "import": "kvstore_api.cli.import_:import_",
    "export": "kvstore_api.cli.export:export",
    "backup": "kvstore_api.cli.backup:backup",
    "restore": "kvstore_api.cli.restore:restore",
    "status": "kvstore_api.cli.status:status",
    "settings": "kvstore_api.cli.past:settings",
    "token": "kvstore_api.cli.sharing:token",
    "quota": "kvstore_api.cli.sharing:quota",
    "usage": "kvstore_api.cli.sharing:usage",
    "init": "kvstore_api.cli.membership:init",
    "decommission": "kvstore_api.cli.membership:decommission",
    "simulate": "kvstore_sim.cli.simulate:simulate",
    "verify": "kvstore_api.cli.verify:verify",
    "compact": "kvstore_api.cli.compact:compact",
    "recover": "kvstore_api.cli.recover:recover",
    "completion": "kvstore_api.cli.completion:completion",
}

#: What other tools call our commands.
_ELSEWHERE = {
    **dict.fromkeys(("del", "rm", "remove"), "delete"),
    **dict.fromkeys(("ls", "list", "scan", "keys"), "range"),
    **dict.fromkeys(("set", "write"), "put"),
    **dict.fromkeys(("cat", "read"), "get"),
    **dict.fromkeys(("health", "members", "member", "info"), "status"),
    **dict.fromkeys(("snapshot", "dump"), "export"),
    **dict.fromkeys(("undo", "rollback"), "restore"),
    "incr": "add",
    "agent": "serve",
}
_CONNECTION_OPTIONS = ("--endpoint", "--token", "--ca-file", "--timeout")


class LazyGroup(click.Group):
    """Imports a command's module only when that command is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Connection options that come before the command are moved behind it."""
        at = 0
        while at < len(args):
            name, equals, _ = args[at].partition("=")
            if name not in (*_CONNECTION_OPTIONS, "--discover", "--no-discover"):
                break
            at += 2 if name in _CONNECTION_OPTIONS and not equals else 1
        end = at + 1 + (args[at : at + 1] == ["token"])  # That one has commands of its own.
        return super().parse_args(ctx, args[at:end] + args[:at] + args[end:] if at < len(args) else [])

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in COMMANDS and not args[0].startswith("-") and not ctx.resilient_parsing:
            from difflib import get_close_matches

            near = _ELSEWHERE.get(args[0].lower()) or next(
                iter(get_close_matches(args[0].lower(), COMMANDS)), ""
            )
            ctx.fail(f"No such command {args[0]!r}." + f" Did you mean {near!r}?" * bool(near))
        return super().resolve_command(ctx, args)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        if cmd_name in UNIX_COMMANDS and not is_unix():
            return stand_in(cmd_name)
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
    """An ordered, replicated key-value store.

    --endpoint, --token, --ca-file and --timeout may come before a command or after it.
    """
