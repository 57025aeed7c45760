"""One agent's plant, sensor and law, as the docs describe them. It shares no code with h2coord."""

import numpy as np
import scipy.linalg as la
from numpy.linalg import matrix_power

DISTURBANCE, SENSOR, START = 0, 6, 7
COMMON = 8


class Plant:
    """The true state x, and what the agent reads of it."""

    def __init__(self, fleet, member):
        self.fleet = fleet
        self.member = member
        self.design = member.design
        self.gusts = self._gusts()
        # In a fleet of up to 64, each agent has a generator of its own for each purpose.
        self.streams = {
            stream: np.random.Generator(np.random.SFC64([fleet.seed, stream, member.number]))
            for stream in (SENSOR, START)
        }
        self.x = member.x0
        self.reading = member.x0
        if self.design.plant.Cy is not None:
            # x0 is the filter's first estimate, so the first reading tells it nothing new.
            self.reading = self.design.plant.Cy @ member.x0
            self.x = member.x0 + self._noise(START, self.design.error_root)

    def _gusts(self):
        """Standard normal numbers with a row for each tick."""
        fleet = self.fleet
        shape = (fleet.ticks, self.member.noise_factor.shape[1])

        def drawn(*key):
            return np.random.Generator(np.random.SFC64([fleet.seed, *key])).standard_normal(shape)

        if np.ndim(fleet.correlation):
            row = la.sqrtm(np.array(fleet.correlation))[self.member.number]
            return sum(share * drawn(DISTURBANCE, other) for other, share in enumerate(row))
        rho = fleet.correlation or 0
        return np.sqrt(1 - rho) * drawn(DISTURBANCE, self.member.number) + np.sqrt(rho) * drawn(COMMON)

    def _noise(self, stream, root):
        return self.member.noise * root @ self.streams[stream].standard_normal(len(root))

    def step(self, tick, u):
        """Returns the tick's cost."""
        true = self.member.true_step
        w = self.fleet.recorded(self.member.number, tick)
        if w is None:
            cost = self.x @ true.Q @ self.x + 2 * self.x @ true.N @ u + u @ true.R @ u
            cost += self.member.noise**2 * true.noise_cost
            push = self.member.noise * self.member.noise_factor @ self.gusts[tick]
        else:
            held = np.concatenate([self.x, u, self.member.noise * w])
            cost = held @ true.weight @ held
            push = self.member.noise * true.Bw @ w
        self.x = true.A @ self.x + true.Bu @ u + push
        self.reading = self.x
        if self.design.plant.Cy is not None:
            self.reading = self.design.plant.Cy @ self.x + self._noise(SENSOR, self.design.reading_root)
        return cost


def input_bounds(member, x):
    """The lowest and the highest u at this state."""
    design = member.design
    # The limits are on the whole input, which includes F_bar x.
    feedback = design.plant.F_bar @ x
    low = member.low - feedback
    high = member.high - feedback
    for state, ends in member.state_limits.items():
        driver = np.abs(design.step.Bu[state]).argmax()
        allowed = sorted((ends - design.step.A[state] @ x) / design.step.Bu[state, driver])
        # The limits on the input win.
        low[driver], high[driver] = [min(max(end, low[driver]), high[driver]) for end in allowed]
    return low, high


class Agent:
    """What every law has. Each tick: `observe`, `report` on a stamp, `receive`, and `act`."""

    def __init__(self, fleet, member):
        self.fleet = fleet
        self.member = member
        self.design = member.design
        self.A = self.design.step.A
        self.Bu = self.design.step.Bu
        self.estimate = member.x0
        self.stamp = None
        self.is_clipped = False

    def observe(self, tick, reading):
        """A sensor's reading may be None."""
        Cy = self.design.plant.Cy
        if Cy is None:
            self.estimate = reading
        elif reading is not None:
            self.estimate = self.estimate + self.design.filter_gain @ (reading - Cy @ self.estimate)

    def apply(self, wanted):
        """Returns the input within its limits, which the agent finds from its estimate."""
        low, high = input_bounds(self.member, self.estimate)
        u = np.minimum(np.maximum(wanted, low), high)
        self.is_clipped = (u != wanted).any()
        self.estimate = self.A @ self.estimate + self.Bu @ u
        return u


class Law(Agent):
    """The paper's law and those to compare it with. A report or an average has the rows x and f."""

    def __init__(self, fleet, member):
        super().__init__(fleet, member)
        zero = np.zeros(self.design.n)
        self.f = zero  # The response to its inputs
        self.g = zero  # The response to those of them that are no business of the local gain
        self.d = zero  # Its deviation from the average, by the broadcast that it holds
        self.command = np.zeros(self.design.m)
        self.centre_f = np.zeros(fleet.states)
        self.centre_d = np.zeros(fleet.states)
        self.own = {}  # By stamp: its report, or what the aggregator says that it used
        self.averages = {}
        self.known = zero  # With a trigger: what the aggregator would carry forward
        self.last_sent = -1
        self.pieces = {}  # With a penalty: its private news, by the stamp that will tell of it
        self.expected = zero
        self.told = zero  # Where all the pieces up to the last stamp will be after the delay

    def observe(self, tick, reading):
        super().observe(tick, reading)
        if self.fleet.penalty is not None:
            stamp = tick + -tick % self.fleet.period
            free = self.estimate - self.f
            self.pieces[stamp] = self.pieces.get(stamp, 0) + free - self.expected
            self.expected = self.A @ free

    def report(self, tick):
        """None is a silence."""
        f = self.f
        if self.fleet.penalty is not None:
            piece = self.pieces[tick]
            for left in range(self.fleet.delay, 0, -1):
                piece = self.A @ piece + self.Bu @ self._private_input(piece, left)
            self.told = matrix_power(self.A, self.fleet.period) @ self.told + piece
            f = self.estimate - self.told
        self.own[tick] = np.array([self.estimate, f])
        news = self._compared(self.own[tick]) - self.known
        if self.fleet.trigger is not None and news @ self.member.kind.worth @ news <= self.fleet.trigger:
            return None
        self.known = self._compared(self.own[tick])
        self.last_sent = tick
        return self.own[tick]

    def _compared(self, report):
        x, f = report
        return x if self.fleet.law == "naive" else x - f

    def _private_input(self, piece, left):
        return self.member.K[left] @ piece if self.fleet.law == "optimal" else np.zeros(self.design.m)

    def receive(self, stamp, average, used):
        self.averages[stamp] = average
        if used is not None:
            self.own[stamp] = used

    def act(self, tick, share):
        if (tick - self.fleet.delay) % self.fleet.control_step == 0:
            self._take_up(tick)
            self.command = self.design.gain @ self._fed_back()
        side = share + self._step_centre() + self._step_pieces(tick)
        u = self.apply(self.command + side)
        self.f = self.A @ self.f + self.Bu @ u
        self.g = self.A @ self.g + self.Bu @ side
        self.known = self.A @ self.known
        if self.fleet.law != "naive":
            self.d = self.A @ self.d
        return u

    def _fed_back(self):
        match self.fleet.law:
            case "optimal":
                return self.f - self.g + self.d
            case "naive":
                return self.d
            case "uncoordinated":
                return self.estimate - self.g
            case "none":
                return np.zeros(self.design.n)

    def _take_up(self, tick):
        newest = max((stamp for stamp in self.averages if stamp + self.fleet.delay <= tick), default=None)
        if newest == self.stamp:
            return
        self.stamp = newest
        own = self._compared(self.own[newest])
        average = self._compared(self.averages[newest])
        age = tick - newest
        if newest >= self.last_sent:
            self.known = matrix_power(self.A, age) @ own
        if self.fleet.penalty is not None:  # The report was for the end of the delay.
            age -= self.fleet.delay
        self.d = own - self.member.rho * average[self.member.kind.states]
        if self.fleet.law == "optimal":
            self.d = matrix_power(self.A, age) @ self.d
            self.centre_d = matrix_power(self.fleet.centre.A, age) @ average

    def _step_centre(self):
        """Returns the agent's part of the centre's input."""
        if self.fleet.law != "optimal":
            return 0
        centre = self.fleet.centre
        v = centre.G @ (self.centre_f + self.centre_d)
        self.centre_f = centre.A @ self.centre_f + centre.Bu @ v
        self.centre_d = centre.A @ self.centre_d
        return self.member.rho * v[self.member.kind.inputs]

    def _step_pieces(self, tick):
        """Returns the answer to the news that only this agent has."""
        self.pieces = {stamp: piece for stamp, piece in self.pieces.items() if stamp + self.fleet.delay > tick}
        answer = 0
        for stamp, piece in self.pieces.items():
            u = self._private_input(piece, stamp + self.fleet.delay - tick)
            self.pieces[stamp] = self.A @ piece + self.Bu @ u
            answer += u
        return answer
