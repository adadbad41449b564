"""The errors that reach a user as a message rather than a traceback."""

from __future__ import annotations

import difflib
import errno
from collections.abc import Iterable
from pathlib import Path

DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class CampaignError(Exception):
    """The campaign cannot go on. The command line prints the message and exits with 1."""


class InputError(CampaignError):
    """The user's input is at fault: exit 2. The message names the key, the cause and the fix."""


class StoreDamagedError(CampaignError):
    """A file of the store cannot be read."""

    def __init__(self, path: Path, cause: object, derived: bool = False) -> None:
        super().__init__(path, str(cause), derived)
        self.path = path

    def __str__(self) -> str:
        path, cause, derived = self.args
        if derived:
            fix = "It holds results, not runs: delete that folder, and trajecta run makes it again."
        elif path.name.endswith(".json") or path.parent.name in ("x", "seed", "time", "parameter"):
            fix = "Restore that file from a copy of the store; nothing else has been changed."
        else:
            fix = "trajecta run sets it aside and repeats the runs that it held."
        return f"{path} is damaged ({cause}). {fix}"


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the closest of ``choices`` to a mistyped word, or else lists them."""
    names = list(choices)
    folded = {name.casefold(): name for name in names}
    close = difflib.get_close_matches(word.casefold(), folded, n=1)
    close = close or [name for name in folded if word and name.startswith(word.casefold())]
    if close:
        return f'Did you mean "{folded[close[0]]}"?'
    shown = ", ".join(f'"{name}"' for name in names[:12])
    more = f" and {len(names) - 12} more" if len(names) > 12 else ""
    return f"The choices are {shown}{more}." if names else "There is none to choose from."
