"""Gathers a relay's samples in memory, phase by phase."""

import math
import threading

import numpy as np

from ..._results import Trajectory
from ..._results.trajectory import whole_of
from ..sinks import Collector
from .sequence import Relay


class RelayCollector:
    """The phases share the `most` states that it keeps, and the memory."""

    def __init__(
        self, relay: Relay, earlier: Trajectory | None = None, *, most: float = math.inf
    ) -> None:
        self.relay, self._shares = relay, len(relay.phases) or 1
        self._most = most / self._shares
        ended = dict(earlier.phases) if earlier else {}
        earlier = ended.pop(relay.name, earlier)
        current = Collector(relay.run, earlier, most=self._most, shares=self._shares)
        self._phases = ended, relay.name, current  # one value, as Ctrl-C may come at any point

    def add(self, rows: np.ndarray) -> None:
        self._phases[2].add(rows)

    def hand_over(self, interrupted: threading.Event | None = None) -> bool:
        (ended, name, current), relay = self._phases, self.relay
        if not relay.hand_over(interrupted):
            current.add(np.empty((0, relay.run.engine.width)))  # its status may have changed
            return False
        following = Collector(relay.run, most=self._most, shares=self._shares, may_refuse=False)
        self._phases = ended | {name: current.trajectory()}, relay.name, following
        return True

    def trajectory(self) -> Trajectory:
        ended, name, current = self._phases
        if name == self.relay.name and self.relay.goes_on:
            self.relay.run.interrupt()
            self.hand_over()
        return whole_of(ended | {name: current.trajectory()})
