"""A true plant that is the user's own Python class: one with a `step` method, or one with a `derivative`.

Either kind can give a wrong cost with no error. A `step` that keeps its own state never sees the disturbance, and a
stiff `derivative` makes the integrator diverge. Finding those faults takes extra calls of the user's method. Such a
call is a *trial*: it goes to a copy of the object, and the random generators are put back afterwards, so that the run
itself is not changed.
"""

import inspect
import math
import random
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.user_code.loader import OVERFLOWING, returned_vector
from h2coord.user_code.randomness import copy_for_agent, global_generators

# In one Runge-Kutta step, step × |eigenvalue| may be up to ACCURATE. The method is unstable from 2.78 on. Once a tick
# has to be cut into substeps, each is given half of ACCURATE.
ACCURATE = 1.0
MAX_SUBSTEPS = 1000
# A plant that has needed substeps is examined again after so many ticks, in case it needs fewer.
REEXAMINE_TICKS = 100
# The share of a harmless rough rate that is still trusted a tick later.
HARMLESS_RATE_DECAY = 0.9
# The Jacobian is taken twice, with nudges that are these shares of each state's size. A size is at least the floor.
NUDGE_SHARES = (1e-6, 0.1)
STATE_SIZE_FLOOR = 0.01
# Two next states are the same if they differ by less than this share of the disturbance between their starts.
ROUNDING_SHARE = 1e-9
# How far into a plant's attributes to look for its own state, and at how many values.
MAX_DEPTH = 4
MAX_VALUES = 1000


def model_plant(model: Any, F_bar: Floats, tick_s: float, rng: "np.random.Generator") -> "ModelPlant":
    if hasattr(model, "step"):
        return SteppedPlant(model, "step", F_bar, tick_s, rng)
    return IntegratedPlant(model, "derivative", F_bar, tick_s, rng)


class ModelPlant(ABC):
    """One agent's copy of the user's object."""

    def __init__(self, model: Any, method: str, F_bar: Floats, tick_s: float, rng: "np.random.Generator") -> None:
        self._model = model
        self._method = method
        self._F_bar = F_bar
        """The gain of the local feedback. The user's plant gets the whole input, u + F_bar x."""
        self._tick_s = tick_s
        self._rng = rng
        self._keywords = {"rng": rng} if _needs_rng(getattr(model, method)) else {}

    @property
    def is_disturbed(self) -> bool:
        return bool(getattr(self._model, "disturbed", True))

    @abstractmethod
    def advance(self, t: float, x: Floats, u: Floats) -> Floats | None:
        """The state a tick later, before the disturbance. None leaves the tick to the design's plant."""

    def _call(self, model: Any, t: float, x: Floats, u: Floats, *more: float) -> Floats | None:
        """Return the next state or the derivative, whichever the method gives, or None for NotImplemented."""
        value = getattr(model, self._method)(t, x, u + self._F_bar @ x, *more, **self._keywords)
        if value is NotImplemented:
            return None
        motion = returned_vector(model, self._method, value, len(x))
        # NaN from a state of ordinary size is the user's mistake. From an overflowing state, it is a divergence.
        if np.isnan(motion).any() and np.abs(x).max() < OVERFLOWING:
            raise ValueError(f"{type(model).__name__}.{self._method}() returned {motion} for the state {x}")
        return motion

    @contextmanager
    def _trial(self) -> Iterator[None]:
        """Put back every generator that a copy of the user's object would share with the original."""
        module_globals = getattr(getattr(self._model, self._method), "__globals__", {})
        shared = [self._rng, *global_generators(), *module_globals.values(), *vars(type(self._model)).values()]
        with ExitStack() as undo:
            for generator in shared:
                if isinstance(generator, np.random.Generator):
                    undo.callback(setattr, generator.bit_generator, "state", generator.bit_generator.state)
                elif isinstance(generator, np.random.RandomState):
                    undo.callback(generator.set_state, generator.get_state(legacy=False))
                elif type(generator) is random.Random:
                    undo.callback(generator.setstate, generator.getstate())
            yield


class SteppedPlant(ModelPlant):
    """`step(t, x, u, tick)` returns the next state."""

    _calls = 0
    _is_cleared = False
    """Whether the check that `step` reads its x has been passed, or given up."""
    _returned: Floats | None = None
    """What `step` last returned, which is the present x without its disturbance."""

    def advance(self, t: float, x: Floats, u: Floats) -> Floats | None:
        self._calls += 1
        # A plant at rest shows nothing, so the check is repeated, ever more seldom, until it is decided.
        # It runs on calls 2, 4, 8 and so on, whose numbers have a single bit set.
        is_checked = not self._is_cleared and self._calls.bit_count() == 1 and self._returned is not None
        if not is_checked:
            self._returned = self._call(self._model, t, x, u, self._tick_s)
            return self._returned

        undisturbed = self._returned
        attributes_before = _numbers_in(self._model)
        self._returned = self._call(self._model, t, x.copy(), u, self._tick_s)
        # Only an object that changes is tried. Any other may have effects outside itself, which a copy would repeat.
        if undisturbed is not None and (x != undisturbed).any() and _numbers_in(self._model) != attributes_before:
            self._refuse_if_x_is_ignored(t, x, undisturbed, u)
        return self._returned

    def _refuse_if_x_is_ignored(self, t: float, x: Floats, undisturbed: Floats, u: Floats) -> None:
        """Raise if `step` gives the same from both starts, and yet something else when it is called again."""

        def two_steps(start: Floats) -> Floats:
            with self._trial():
                model = copy_for_agent(self._model)
                # F_bar x is left out, as the input would otherwise bring the disturbance in.
                applied = u + self._F_bar @ (x - start)
                return np.array([self._call(model, t, start.copy(), applied, self._tick_s) for _ in range(2)], float)

        try:
            first, second = two_steps(x)
            without_disturbance, _ = two_steps(undisturbed)
        except Exception:  # It cannot be copied, or does not bear a repeated call.
            self._is_cleared = True
            return
        rounding = ROUNDING_SHARE * np.abs(x - undisturbed).max()
        if not np.allclose(first, without_disturbance, rtol=0, atol=rounding):
            self._is_cleared = True
        elif (first != second).any():  # A constant ignores x too, but has no state of its own.
            raise ValueError(
                f"{type(self._model).__name__}.step() keeps its own state and ignores the x that it is given, so "
                "the disturbance that is added to x never reaches it. Start each step from x. Or set "
                "disturbed = False on the class, and draw its disturbance in step()."
            )


class IntegratedPlant(ModelPlant):
    """`derivative(t, x, u)` is integrated by the classical Runge-Kutta method, in one step a tick unless it is stiff.

    The stages of each step give a *rough rate* for free: an estimate of the fastest mode's |eigenvalue|. Where that
    rate is high, an *examination* finds the true one from the Jacobian, and chooses the substeps.
    """

    _substeps = 1
    _ticks_to_examination = 0.0
    _harmless_rate = 0.0
    """The rough rate that the Jacobian last showed to be no danger. It fades, so that one jump hides nothing."""

    def advance(self, t: float, x: Floats, u: Floats) -> Floats | None:
        if self._ticks_to_examination <= 0:
            self._examine(t, x, u)
        self._ticks_to_examination -= 1
        self._harmless_rate *= HARMLESS_RATE_DECAY

        try:
            moved, rough_rate = self._integrate(t, x, u)
        except (ArithmeticError, ValueError):  # The stages of a stiff plant may lie far outside its range.
            substeps = self._substeps
            self._examine(t, x, u)
            if self._substeps <= substeps:
                raise
            moved, rough_rate = self._integrate(t, x, u)
        # Examine if the substeps look too long for the rough rate, unless a rate of about that size proved harmless.
        if rough_rate * self._tick_s > ACCURATE * self._substeps and rough_rate > 2 * self._harmless_rate:
            substeps = self._substeps
            self._examine(t, x, u)
            self._harmless_rate = rough_rate
            if self._substeps > substeps:
                moved, _ = self._integrate(t, x, u)
        return moved

    def _slope(self, model: Any, t: float, x: Floats, u: Floats) -> Floats:
        slope = self._call(model, t, x, u)
        # A derivative may not leave the tick to the design's plant. Given None, `returned_vector` raises the error.
        return returned_vector(model, self._method, None, len(x)) if slope is None else slope

    def _integrate(self, t: float, x: Floats, u: Floats) -> tuple[Floats, float]:
        """The state a tick later, and the highest rough rate on the way."""
        h = self._tick_s / self._substeps
        rough_rate = 0.0
        for substep in range(self._substeps):
            start = t + substep * h
            k1 = self._slope(self._model, start, x, u)
            k2 = self._slope(self._model, start + h / 2, x + h / 2 * k1, u)
            k3 = self._slope(self._model, start + h / 2, x + h / 2 * k2, u)
            k4 = self._slope(self._model, start + h, x + h * k3, u)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
            # A change of slope, over the change of state behind it. One direction alone may miss the fast mode.
            # The states at which k1 and k2 are taken differ by h/2 k1, and those of k2 and k3 by h/2 (k2 − k1).
            for slope_change, state_change in ((k2 - k1, k1), (k3 - k2, k2 - k1)):
                distance = h / 2 * math.hypot(*state_change.tolist())
                if distance > 0:
                    rough_rate = max(rough_rate, math.hypot(*slope_change.tolist()) / distance)
        return x, rough_rate

    def _examine(self, t: float, x: Floats, u: Floats) -> None:
        """Choose the substeps for the plant's fastest mode near this state."""
        # A jump or a square root is steep only from close by, and a stiff mode is steep from further off as well.
        sizes = np.maximum(np.abs(x), STATE_SIZE_FLOOR)
        fastest = min(self._fastest_mode(t, x, u, share * sizes) for share in NUDGE_SHARES)
        # How many steps a tick would just be accurate. A tick that is cut gets twice as many.
        stiffness = fastest * self._tick_s / ACCURATE
        if 2 * stiffness > MAX_SUBSTEPS:
            raise ValueError(
                f"{type(self._model).__name__}.derivative() is too stiff for the built-in integrator: at the state "
                f"{x} it has a mode of {fastest:.3g} rad/s, which needs over {MAX_SUBSTEPS} steps a tick. Give the "
                'class a step() method that uses a stiff solver, such as solve_ivp(..., method="LSODA").'
            )
        self._substeps = 1 if stiffness <= 1 else math.ceil(2 * stiffness)
        self._ticks_to_examination = REEXAMINE_TICKS if self._substeps > 1 else math.inf

    def _fastest_mode(self, t: float, x: Floats, u: Floats, nudges: Floats) -> float:
        """The Jacobian's largest eigenvalue in size, by forward differences. Zero if substeps would not help."""

        def slope_at(state: Floats) -> Floats:
            model = self._model
            with suppress(Exception):  # A derivative seldom changes its object, so the original will do.
                model = copy_for_agent(model)
            with self._trial():
                return self._slope(model, t, state, u)

        # A little way off, since a plant often rests just on a jump, such as that of dry friction.
        near = x + nudges
        try:
            slope = slope_at(near)
            if (slope != slope_at(near)).any():  # It draws numbers that cannot be put back.
                return 0.0
            jacobian = np.column_stack([slope_at(near + nudge) - slope for nudge in np.diag(nudges)]) / nudges
            poles = np.linalg.eigvals(jacobian)
        except Exception:  # If the real call meets the same fault, it reports it.
            return 0.0
        # A mode that grows this fast is the plant's own divergence.
        return 0.0 if poles.real.max() * self._tick_s > ACCURATE else float(np.abs(poles).max())


def _needs_rng(method: Any) -> bool:
    try:
        return inspect.signature(method).parameters["rng"].default is inspect.Parameter.empty
    except (KeyError, TypeError, ValueError):  # Compiled code may have no signature.
        return False


def _numbers_in(value: Any, depth: int = MAX_DEPTH) -> list[Any]:
    """A snapshot of the numbers that an object holds, to tell whether a call has changed it."""
    if isinstance(value, int | float | np.number):
        return [value]
    if isinstance(value, np.ndarray):
        return [value.flat[:MAX_VALUES].tobytes()]
    if not depth or inspect.ismodule(value) or inspect.isclass(value):
        return []
    if isinstance(value, list | tuple):
        parts = list(value[-MAX_VALUES:])
    elif isinstance(value, dict):
        parts = list(value.values())
    else:
        slots = [getattr(value, name, None) for name in getattr(value, "__slots__", ())]
        parts = [*getattr(value, "__dict__", {}).values(), *slots]
    return [number for part in parts[:MAX_VALUES] for number in _numbers_in(part, depth - 1)]
