"""Count and log what goes wrong on the wire, so that a run that fails can name the likely cause."""

import logging

from h2coord.common import system
from h2coord.coordinator.membership import WorkerSlot
from h2coord.coordinator.observer import HubObserver
from h2coord.metrics.counts import Rejections
from h2coord.wire.codec import ProtocolError
from h2coord.wire.transport import HubEnd

# So many rejections of each kind are logged one by one. A flood is then logged only as its count doubles.
ALWAYS_LOGGED = 8
# An error may quote a peer, at any length.
MAX_ERROR_CHARACTERS = 200
# A peer that has sent anything within this time is taken to be running.
RECENTLY_HEARD_S = 3


class FaultLog:
    def __init__(self, end: HubEnd, observer: HubObserver) -> None:
        self._end = end
        self._observer = observer
        self.rejected = dict.fromkeys(Rejections.__annotations__, 0)
        """A count for each field of `Rejections`. Those are the values of `ProtocolError.kind`."""
        self._last_rejection = ""
        self._had_trouble = False

    def reject(self, error: ProtocolError) -> None:
        """Count a message that the hub drops."""
        self.rejected[error.kind] += 1
        count = self.rejected[error.kind]
        description = f"({error.kind}): {str(error)[:MAX_ERROR_CHARACTERS].rstrip('.')}."
        self._last_rejection = f"The last message that the hub rejected {description}"
        is_power_of_two = count.bit_count() == 1
        if count <= ALWAYS_LOGGED or is_power_of_two:
            self._observer.log(logging.WARNING, f"Rejected message {count} of its kind {description}")

    def check_transport(self) -> None:
        """Log the loss and the return of the hub's own connection."""
        self._end.advice()  # Asking also clears the transport's queue of events.
        trouble = self._end.trouble()  # Why no peer can be heard, or an empty string.
        if trouble and not self._had_trouble:
            self._observer.log(logging.WARNING, trouble)
        elif self._had_trouble and not trouble:
            self._observer.log(logging.INFO, "The hub has reconnected.")
        self._had_trouble = bool(trouble)

    def likely_causes(self, slots: list[WorkerSlot], *, started: bool) -> str:
        """Return sentences, if any, on why these slots may have failed to join or to make progress."""
        if self._end.drops_silently:
            # Only a broker drops frames silently. A peer that is heard and makes no progress is losing its large ones.
            stuck = [slot for slot in slots if started or not slot.ready]
            wants_advice = any(system.now() - slot.heard_s < RECENTLY_HEARD_S for slot in stuck)
        else:
            wants_advice = not started
        # The transport's advice says what may keep one peer's frames from arriving, such as a refused key.
        advice = self._end.advice() if wants_advice else ""
        return " ".join(filter(None, [self._end.trouble(), self._last_rejection, advice]))
