"""Acknowledgements, which MQTT wants in the order of the packets that they answer (section 4.6 of MQTT 5)."""

import math
from dataclasses import dataclass


@dataclass
class _Awaited:
    gives_up_s: float
    answer: bytes | None = None


class AckQueue:
    """By packet identifier. A receiver need not ever answer, so each answer is waited for only until a given time."""

    def __init__(self) -> None:
        self._awaited: dict[bytes, _Awaited] = {}

    def __bool__(self) -> bool:
        return bool(self._awaited)

    def __contains__(self, identifier: bytes) -> bool:
        return identifier in self._awaited

    def expect(self, identifier: bytes, gives_up_s: float) -> None:
        self._awaited.setdefault(identifier, _Awaited(gives_up_s))

    def answer(self, identifier: bytes, packet: bytes, now_s: float) -> list[bytes]:
        """Take in an acknowledgement, and return all those whose turn has now come. An unexpected one passes."""
        if identifier not in self._awaited:
            return [packet]
        self._awaited[identifier].answer = packet
        return self.release(now_s)

    def release(self, now_s: float) -> list[bytes]:
        released = []
        while self._awaited:
            identifier, oldest = next(iter(self._awaited.items()))
            if oldest.answer:
                released.append(oldest.answer)
            elif now_s < oldest.gives_up_s:
                break
            del self._awaited[identifier]
        return released

    @property
    def gives_up_s(self) -> float:
        """When the wait for the oldest answer ends."""
        return next(iter(self._awaited.values())).gives_up_s if self._awaited else math.inf
