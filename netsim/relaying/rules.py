"""Which settings hold for which of a relay's clients and topics, and when. Times are seconds since the relay began."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

from h2coord.common.arrays import span_around
from h2coord.netsim.impairments import Settings
from h2coord.netsim.links import Rule

# A setting beside those of the impairments: what a cut does to the connection.
CONNECTION = "connection"
KEEP = "keep"
RESET = "reset"
SILENT = "silent"

# Whether a pattern, which comes first, matches a message's topic. That depends on the protocol.
TopicMatcher = Callable[[str, bytes], bool]


@dataclass(frozen=True)
class RelayRule(Rule):
    """It covers the clients with a number in `agents` or a name that matches one of `names`. With neither, all."""

    names: tuple[str, ...] = ()
    topic: str | None = None

    def covers(self, number: int, name: str) -> bool:
        if self.agents is None:
            return True
        # A name may hold brackets, which a pattern would read as a choice of letters.
        return number in self.agents or any(name == pattern or fnmatchcase(name, pattern) for pattern in self.names)

    def includes(self, other: "RelayRule") -> bool:
        """Whether this rule is sure to cover every message that the other does."""
        has_its_clients = self.agents is None or (self.agents, self.names) == (other.agents, other.names)
        return has_its_clients and self.topic in (None, other.topic)


class RuleBook:
    """The rules of one direction. Of two that set one key, the later in the list wins."""

    def __init__(self, rules: list[RelayRule]) -> None:
        self.rules = rules
        """A change makes a new list, by which a link knows that its settings are out of date."""

    def add(self, new: RelayRule) -> None:
        """Add a rule with no end. It wins over those that have begun, and yields to those still to come.

        What it overrides for good is removed, so that rules do not pile up.
        """
        begun = []
        for rule in self.rules:
            if not rule.start <= new.start < rule.stop:
                continue
            if new.includes(rule):
                rule = replace(rule, settings={key: rule.settings[key] for key in rule.settings.keys() - new.settings})
            if rule.settings:
                begun.append(rule)
        self.rules = [*begun, new, *(rule for rule in self.rules if rule.start > new.start)]

    def span_around(self, time: float) -> tuple[float, float]:
        """Return from when and until when no rule starts or stops."""
        return span_around(time, [edge for rule in self.rules for edge in (rule.start, rule.stop)])

    def in_force(self, time: float, number: int, name: str) -> list[RelayRule]:
        return [rule for rule in self.rules if rule.start <= time < rule.stop and rule.covers(number, name)]


def has_prefix(pattern: str, topic: bytes) -> bool:
    """The `TopicMatcher` of ZeroMQ and UDP."""
    return topic.startswith(pattern.encode(errors="surrogateescape"))


def merged(rules: list[RelayRule]) -> Settings:
    return {key: value for rule in rules for key, value in rule.settings.items()}
