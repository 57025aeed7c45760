"""What the hub needs of the code that runs it. `launch.supervisor` implements this."""

from typing import TYPE_CHECKING, Protocol

from h2coord.coordinator.membership import WorkerSlot
from h2coord.wire.messages import History, Log, Measurement, Samples
from h2coord.wire.parcels import Parcel

if TYPE_CHECKING:
    from h2coord.coordinator.hub import Hub


class HubObserver(Protocol):
    """Keeps the measurements and the log, and may steer the run."""

    def record(self, slot: WorkerSlot, measured: Measurement | Samples | History) -> None:
        """Keep what a worker measured, and ignore a repeat. Raises ProtocolError if it is unsound."""

    def recorded(self, slot: WorkerSlot) -> int:
        """Return the tick up to which this slot's measurements have been kept."""

    def released(self, parcels: list[Parcel]) -> None:
        """Note the broadcasts that are about to go to the workers."""

    def membership_changed(self, slot: WorkerSlot) -> None:
        """Note that this slot was lost, or has come back."""

    def log(self, level: int, text: str) -> None:
        """Add a line to the run's log."""

    def forward(self, slot: WorkerSlot, record: Log) -> None:
        """Pass on a log record from the user's code in a worker."""

    def observe(self, hub: "Hub") -> None:
        """Look at the run, and steer it. The hub calls this many times a second. May raise RunEnded."""
