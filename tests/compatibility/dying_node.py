"""`dying_node.py MOMENT serve ...` is `kvstore serve ...`, but sends itself SIGKILL at that moment.

A kill from outside would hardly ever fall between two steps of marking the directory.
"""

import os
import signal
import sys

from kvstore_api.cli import main
from kvstore_storage import LmdbDisk
from kvstore_storage.journal import Journal

#: Each moment is the last of these steps, which come in this order and may have others between them.
MOMENTS = {
    "journal replayed": ["after commit"],
    "new number drafted": ["before rename"],
    "new number in place": ["after rename"],
    "first record in the new format": ["after rename", "after append"],
    "first commit in the new format": ["after rename", "after commit"],
}


def _die_after(steps: list[str]) -> None:
    def reached(step: str) -> None:
        if steps[:1] == [step]:
            del steps[0]
        if not steps:
            os.kill(os.getpid(), signal.SIGKILL)

    def tap(owner: object, attribute: str, name: str) -> None:
        real = getattr(owner, attribute)

        def tapped(*arguments, **options):
            reached(f"before {name}")
            result = real(*arguments, **options)
            reached(f"after {name}")
            return result

        setattr(owner, attribute, tapped)

    tap(os, "rename", "rename")
    tap(Journal, "write", "append")
    tap(LmdbDisk, "_commit", "commit")


if __name__ == "__main__":
    _die_after(MOMENTS[sys.argv.pop(1)])
    main()
