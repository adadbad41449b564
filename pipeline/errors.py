"""The errors that reach a user as a message rather than a traceback."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class CampaignError(Exception):
    """The campaign cannot go on. The command line prints the message and exits with 1."""


class InputError(CampaignError):
    """The user's input is at fault: exit 2. The message names the key, the cause and the fix."""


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
