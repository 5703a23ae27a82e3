"""`kvstore completion`."""

import click
from click.shell_completion import BashComplete, FishComplete, ZshComplete

_SHELLS = {"bash": BashComplete, "zsh": ZshComplete, "fish": FishComplete}


@click.command()
@click.argument("shell", type=click.Choice(list(_SHELLS)))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print a script that completes commands and options.

    For bash, put this in ~/.bashrc: eval "$(kvstore completion bash)"
    """
    click.echo(_SHELLS[shell](context.find_root().command, {}, "kvstore", "_KVSTORE_COMPLETE").source())
