"""A worker's agents, stepped together as the columns of one array. There is no socket and no clock here.

No agent's column is ever computed from another's. The agents meet only in the broadcasts.

Every tick has the same order of calls, whatever the law:

    1. The law observes each agent's state, or the sensor's estimate of it.
    2. On a stamp, the law reports.
    3. On a control instant, the law receives each broadcast that is due.
    4. The law acts, and the actuator clips the input.
    5. The plant moves, the sensor reads it, and the law is told what was applied.

`advance(until)` leaves the group after step 2 of the tick `until`. So the hub has that tick's reports before it must
grant that tick's broadcasts, which is what lets the delay be zero.

Step 5 is one matrix product, which `tick_matrix` builds from the linear parts. If the input is linear too, step 4 goes
into the same matrix, and `_step_fused` does nothing else on a tick. If a grant also has a broadcast on time for each of
its ticks, `_step_on_time` does step 3 for many ticks at once. `_step_in_stages` is the general case.
"""

from collections.abc import Callable

import numpy as np

from h2coord.agents.buffer import SignalBuffer, SignalRows, TickView
from h2coord.agents.design import local_design
from h2coord.agents.mailboxes import Delivered, Inbox, Outbox
from h2coord.agents.parts import Actuator, FilteredSensor, LinearPlant, step_parts, tick_matrix
from h2coord.agents.products import Product, product_with
from h2coord.agents.true_plants import TruePlants, model_names
from h2coord.common.arrays import next_multiple
from h2coord.laws import law_named
from h2coord.laws.base import Group, LinearHalf
from h2coord.metrics.meter import Meter
from h2coord.user_code.loader import OVERFLOWING, PluginError, PluginLoader, Plugins
from h2coord.wire.messages import Grant, Measurement, Setup

# In a shorter grant, it is quicker to receive the broadcasts one by one.
MIN_ON_TIME_TICKS = 12


class AgentGroup:
    def __init__(self, setup: Setup, plugins: Plugins, on_call: Callable[[], None], tick: int = 0) -> None:
        """`on_call` is called after each call into the user's code. `tick` is the first one."""
        self.tick = tick
        self._last_tick = setup.schedule.ticks - 1
        self._design = design = local_design(setup)
        law = law_named(setup.law, setup.parameters)
        first_stamp = next_multiple(tick, design.period)
        self.meter = Meter(setup, tick)
        self.inbox = Inbox(law, design, first_stamp)
        self.outbox = Outbox(law, design, first_stamp, summed=setup.summed)
        self._measurements: tuple[Measurement, ...] = ()
        self._x_in_broadcast = law.broadcast_format.slices(design.all_states, design.inputs, design.plan).get("x")
        """Where the average state is in a broadcast, or None if the law's broadcast has no x."""

        loader = PluginLoader(plugins, range(setup.first, setup.first + setup.size), setup.seed, design.tick_s, on_call)
        # `law.plugin` names the user's class, for a law that has one.
        loader.load_and_seed([law.plugin, *model_names(setup)] if law.plugin else model_names(setup))
        self._actuator = Actuator(setup, design.limits)
        self._law = law.agents(Group(design, first_stamp, self.inbox.oldest_needed, self._actuator.share_at, loader))
        self._linear_law = self._law if isinstance(self._law, LinearHalf) else None
        self._rows = SignalRows(setup, self._linear_law.rows if self._linear_law else 0)
        self._plant = plant = LinearPlant(setup.dynamics, setup.stacks)
        self._sensor = FilteredSensor(setup.sensor, setup.stacks, plant) if setup.sensor else None
        self._true_plants = TruePlants(setup, self._rows, plant, self._sensor, loader) if setup.variants else None

        # The two products of a tick. One applies the input in the rows of u, and so holds it between control instants.
        # The other applies the law's feedback, and is None unless the law's input and the actuator are both linear.
        # Agents whose plants differ have neither.
        self._with_given_input = None if setup.stacks else self._tick_product(with_feedback=False)
        self._with_feedback = None
        if self._linear_law and self._linear_law.has_linear_input and self._actuator.is_linear:
            self._with_feedback = self._tick_product(with_feedback=True)
        # A linear law's reports can be read from the buffer afterwards. With a trigger they depend on the broadcasts.
        self._stops_on_stamps = self._linear_law is None or design.trigger is not None
        self._is_fused = self._with_feedback is not None and not self._true_plants
        has_news_rows = bool(self._linear_law and self._linear_law.news_rows)
        self._can_step_on_time = self._is_fused and has_news_rows and not self._stops_on_stamps

        self._buffer = SignalBuffer(setup, self._rows, tick)
        self._observe(self._buffer.views[0])
        self._report()
        if self._true_plants:
            self._true_plants.start(tick, self._buffer.array[0, self._rows.x])

    def _tick_product(self, *, with_feedback: bool) -> Product:
        matrix = tick_matrix(self._rows, self._plant, self._sensor, self._law, with_feedback=with_feedback)
        return product_with(matrix, self._design.size)

    def close(self) -> None:
        """End any processes that the true plants have. No tick can be stepped after this."""
        if self._true_plants:
            self._true_plants.close()

    def take(self, grant: Grant) -> None:
        """Take the broadcasts of a grant on the virtual clock. `advance` to the grant's end must follow."""
        is_long = self._can_step_on_time and grant.until - self.tick >= MIN_ON_TIME_TICKS
        if not (is_long and self.inbox.add_if_on_time(grant, self.tick)):
            self.inbox.add(grant)

    def advance(self, until: int) -> None:
        """Step to the tick `until`, or until the loop diverges."""
        meter = self.meter
        buffer = self._buffer
        while self.tick < until and not meter.diverged:
            # `meter.edge` is the tick on which the open measurement must end.
            stop = min(until, buffer.end, meter.edge)
            if self._stops_on_stamps and self.outbox.next_stamp <= self._last_tick:
                stop = min(stop, self.outbox.next_stamp)
            if not self._is_fused:
                self._step_in_stages(stop)
            elif self.inbox.on_time is None:
                self._step_fused(stop)
            else:
                self._step_on_time(stop)
            self._report()
            if self.tick == meter.edge:
                self.flush()
            if self.tick == buffer.end:
                self._measure()
                buffer.rewind()

    def flush(self) -> None:
        """End the current measurement here."""
        self._measure()
        if self.meter.tick > self.meter.start:
            # After a divergence the meter stands still, so its tick may lie before the buffer's start.
            now = self._buffer.array[max(self.meter.tick - self._buffer.start, 0)]
            self._measurements += (self.meter.close(now[self._rows.x], now[self._rows.u]),)

    def take_measurements(self) -> tuple[Measurement, ...]:
        measurements = self._measurements
        self._measurements = ()
        return measurements

    def _step_on_time(self, stop: int) -> None:
        law = self._linear_law
        with_feedback = self._with_feedback
        assert law and with_feedback
        rows = law.news_rows
        broadcasts = self.inbox.pop_on_time(range(self.tick, stop))
        news_by_tick = law.news_of_rounds(self.tick - self._design.delay, broadcasts)
        buffer = self._buffer
        views = buffer.views[self.tick - buffer.start : stop - buffer.start + 1]
        for now, following, news in zip(views[:-1], views[1:], news_by_tick, strict=True):
            now.state[rows] = news
            with_feedback(now.inputs, following.outputs)
        self.tick = stop

    def _step_fused(self, stop: int) -> None:
        """This is the hottest loop of a run, so it looks up nothing twice."""
        with_feedback = self._with_feedback
        with_given_input = self._with_given_input
        assert with_feedback is not None and with_given_input is not None
        delay = self._design.delay
        control_step = self._design.control_step
        waiting = self.inbox.waiting
        pop = self.inbox.pop
        receive = self._law.receive
        buffer = self._buffer
        tick = self.tick
        now = buffer.views[tick - buffer.start]
        for following in buffer.views[tick - buffer.start + 1 : stop - buffer.start + 1]:
            if (tick - delay) % control_step:  # Not a control instant, so the input is held.
                with_given_input(now.inputs, following.outputs)
            else:
                while waiting and waiting[0][0] <= tick:  # The first broadcast's due tick has come.
                    broadcast = pop(tick)
                    if broadcast:
                        receive(broadcast, now.state)
                with_feedback(now.inputs, following.outputs)
            now = following
            tick += 1
        self.tick = stop

    def _step_in_stages(self, stop: int) -> None:
        """The user's code may raise, so `self.tick` is kept up to date. The ticks before that are still measured."""
        buffer = self._buffer
        for tick in range(self.tick, stop):
            now = buffer.views[tick - buffer.start]
            following = buffer.views[tick - buffer.start + 1]
            is_control_instant = self._design.is_control_instant(tick)
            if is_control_instant:
                self._receive(tick, now)
            if self._with_feedback is None:
                self._act(tick, now, following)
            else:
                product = self._with_feedback if is_control_instant else self._with_given_input
                assert product is not None
                product(now.inputs, following.outputs)
            if self._true_plants:
                self._true_plants.step(tick, now.whole, following.whole)
            self.tick = tick + 1
            self._observe(following)

    def _observe(self, now: TickView) -> None:
        self._law.observe(self.tick, now.state, now.whole[self._rows.y] if self._sensor else None)

    def _receive(self, tick: int, now: TickView) -> None:
        waiting = self.inbox.waiting
        while waiting and waiting[0][0] <= tick:  # The first broadcast's due tick has come.
            broadcast = self.inbox.pop(tick)
            if broadcast:
                self._law.receive(broadcast, now.state)

    def _act(self, tick: int, now: TickView, following: TickView) -> None:
        wanted = self._law.act(tick, now.state)
        if wanted.shape != now.u.shape:  # NumPy would otherwise broadcast it.
            raise PluginError(f"{type(self._law).__name__}.act() returned the shape {wanted.shape}, not {now.u.shape}.")
        # NaN from a state of ordinary size is the law's mistake. From an overflowing state, it is a divergence.
        if not self._linear_law and np.isnan(wanted).any() and np.abs(now.state).max() < OVERFLOWING:
            raise PluginError(f"{type(self._law).__name__}.act() returned NaN on tick {tick}.")
        u = wanted
        if self._actuator.limits:
            u = self._actuator.limits.clip(wanted, now.whole[self._rows.estimate])
            self.meter.limited += (u != wanted).any(axis=0)  # One more clipped tick for each such agent.

        if self._with_given_input is None:
            step_parts(self._rows, self._plant, self._sensor, now.whole, u, following.whole)
        else:
            # The matrix takes the input from the rows of u, in which the meter still expects the last tick's input.
            previous_input = now.u.copy()
            now.u[...] = u
            self._with_given_input(now.inputs, following.outputs)
            now.u[...] = previous_input
        self._law.applied(u)

    def _report(self) -> None:
        """Collect the reports that have fallen due. The run's last tick ends with no report after it."""
        stamp = self.outbox.next_stamp
        newest = self.tick if self.tick < self._last_tick else self._last_tick
        if stamp > newest:
            return
        start = self._buffer.start
        if self._linear_law and not self._stops_on_stamps:
            stamps = slice(stamp - start, newest - start + 1, self._design.period)
            self.outbox.add(self._linear_law.report_rounds(self._buffer.array[stamps, self._rows.state]))
            return
        state = self._buffer.views[stamp - start].state
        report = self._law.report(stamp, state)
        senders = None if self._design.trigger is None else self._law.choose_senders(stamp, state)
        self.outbox.add(report[None], senders)  # The new axis makes a batch of one round.

    def _measure(self) -> None:
        self._log_receptions()
        first = self.meter.tick - self._buffer.start
        stop = self.tick - self._buffer.start
        if stop > first and not self.meter.diverged:
            before = self._buffer.array[first:stop]
            after = self._buffer.array[first + 1 : stop + 1]
            # A tick's input u and its cost factor z are stored in the array of the tick after it.
            self.meter.add(before[:, self._rows.x], after[:, self._rows.u], after[:, self._rows.z])

    def _log_receptions(self) -> None:
        delivered = self.inbox.delivered
        count = len(delivered.ticks)
        if not count:
            return
        self.inbox.delivered = Delivered()
        if self._x_in_broadcast:
            # A broadcast has the average state of every kind. Keep this kind's.
            values = np.concatenate(delivered.values).reshape(count, -1)
            averages = values[:, self._x_in_broadcast][:, self._design.kind_states]
        else:
            # With no x in the broadcast, there is no average to trace.
            averages = np.full((count, self._design.states), np.nan)
        self.meter.held.add(delivered.ticks, delivered.stamps, averages, delivered.reached)
