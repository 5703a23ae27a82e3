"""Commands that cannot even be imported on a system such as Windows, and what stands in for them there."""

import signal

import click

#: They run a node, open its directory, or fork.
UNIX_COMMANDS = ("serve", "dev", "lock", "simulate", "compact", "recover")


def is_unix() -> bool:
    return hasattr(signal, "SIGHUP")


def needs_unix(command: str) -> click.ClickException:
    return click.ClickException(f"`kvstore {command}` needs a Unix system, such as Linux")


def stand_in(name: str) -> click.Command:
    def refuse() -> None:
        raise needs_unix(name)

    return click.Command(
        name,
        context_settings={"ignore_unknown_options": True, "allow_extra_args": True},
        callback=refuse,
        help="Needs a Unix system.",
        add_help_option=False,
    )
