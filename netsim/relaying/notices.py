"""The relay's warnings. Clients retry many times a second, so a warning is not repeated at once."""

import logging

from h2coord.common import system

REPEAT_AFTER_S = 60.0
MAX_REMEMBERED = 1000

log = logging.getLogger("h2coord.relay")


class Notices:
    def __init__(self) -> None:
        self._quiet_until: dict[str, float] = {}

    def warn(self, text: str, kind: str = "", repeat_after_s: float = REPEAT_AFTER_S) -> None:
        """Warn, unless that was done lately for this kind of trouble. By default the text is the kind."""
        kind = kind or text
        now_s = system.now()
        if kind in self._quiet_until and now_s < self._quiet_until[kind]:
            return
        if len(self._quiet_until) >= MAX_REMEMBERED:
            self._quiet_until.clear()
        self._quiet_until[kind] = now_s + repeat_after_s
        log.warning("%s", text)
