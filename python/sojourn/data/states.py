"""States and outcomes: from a user's columns to integer codes and a graph."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from sojourn.arrays import Codes, Flags, Floats
from sojourn.data.codes import encode, label, labels
from sojourn.data.frames import TRUTH, Rows, column, missing, numbers
from sojourn.data.times import TimeReader
from sojourn.errors import DataError, listing, number, warn
from sojourn.errors import unknown as unknown_name

INITIAL, EVENT = "initial", "event"
CENSORED = -1
MOST_STATES = 1000


@dataclass(frozen=True)
class Outcomes:
    """Each row's state and destination, as positions in `states`."""

    states: tuple[str, ...]
    transitions: tuple[tuple[str, str], ...]
    state: Codes
    to: NDArray[np.int32]
    unknown: Flags
    """Rows whose state or outcome is missing."""
    name: str
    """The column that `unknown` speaks of."""
    whole: "Outcomes | None" = None
    """Those of all the data, if these are of a part."""

    @property
    def occupied(self) -> Flags:
        """Which states any row is in."""
        own = self.whole or self
        return np.bincount(own.state[~own.unknown], minlength=len(self.states)) > 0

    def take(self, rows: Codes) -> "Outcomes":
        return replace(self, state=self.state[rows], to=self.to[rows], unknown=self.unknown[rows], whole=self)


def natural(name: str) -> tuple[int, int, str]:
    """A sort key that puts numbered names in the order of their numbers."""
    return (0, int(name), name) if name.isdecimal() else (1, 0, name)


def in_order(states: Iterable[str], transitions: Iterable[tuple[str, str]]) -> tuple[str, ...]:
    """States by their distance from those that nothing leads to, then by name; absorbing ones last."""
    edges = [(a, b) for a, b in transitions if a != b]
    left, ordered = set(states), list[str]()
    while left:
        level = left - {b for _, b in edges} or {min(left & {a for a, _ in edges} or left, key=natural)}
        while level:
            ordered += sorted(level, key=natural)
            left -= level
            level = {b for a, b in edges if a in level} & left
    return tuple(sorted(ordered, key=lambda state: all(a != state for a, _ in edges)))


def downstream(state: str, transitions: Iterable[tuple[str, str]]) -> set[str]:
    """A state, and all that it can lead to."""
    edges, found = list(transitions), {state}
    while more := {b for a, b in edges if a in found} - found:
        found |= more
    return found


def root(states: Iterable[str], transitions: Iterable[tuple[str, str]]) -> str | None:
    """The state that nothing leads to, if there is just one."""
    roots = set(states) - {b for a, b in transitions if a != b}
    return roots.pop() if len(roots) == 1 else None


def position(state: object, states: Sequence[str], option: str) -> int:
    """Where a state that a user named stands among some states."""
    if not isinstance(state, str | int | float) or label(state) not in states:
        raise DataError(f"{option}: {unknown_name('state', state, states)}")
    return states.index(label(state))


def initial_amounts(initial: object, states: Sequence[str]) -> Floats:
    """A number for each state, from a mapping, or 1 for a state that is named."""
    amounts = np.zeros(len(states))
    for state, amount in initial.items() if isinstance(initial, Mapping) else [(initial, 1.0)]:
        amounts[position(state, states, "initial")] = number(f"initial[{state!r}]", amount)
    if amounts.min() < 0 or amounts.sum() == 0:
        raise DataError("The numbers in initial= must not be negative, nor all zero.")
    return amounts


def initial_shares(initial: object, states: Sequence[str]) -> Floats:
    shares = initial_amounts(initial, states)
    if abs(shares.sum() - 1) > 1e-6:
        raise DataError(f"The shares in initial= must sum to 1, not {shares.sum():g}.")
    return shares / float(shares.sum())


def _single_state(causes: Sequence[str], cause: NDArray[np.int32], unknown: Flags, name: str) -> Outcomes:
    """Outcomes from causes numbered from 1, with 0 for censoring."""
    if INITIAL in causes:
        raise DataError(f"A cause cannot be called {INITIAL!r}: that is the name of the state that it ends.")
    to = cause - (cause == 0)
    transitions = tuple((INITIAL, name) for name in causes)
    return Outcomes((INITIAL, *causes), transitions, np.zeros(len(to), np.uint32), to, unknown, name)


def _censoring(censored: object) -> list[str]:
    return (
        []
        if censored is None
        else list(map(label, censored if isinstance(censored, list | tuple) else [censored]))
    )


def _coded(series: pl.Series) -> tuple[Codes, list[str | None]]:
    codes, levels = encode(series)
    if len(levels) > MOST_STATES:
        raise DataError(
            f"Column {series.name!r} has {len(levels):,} different values; at most {MOST_STATES:,} states "
            "or causes are allowed. If it holds the times of events, pass it as event_at=."
        )
    return codes, labels(levels).to_list()


def from_event(
    frame: pl.DataFrame, event: object, censored: object, rows: Rows, notes: list[str]
) -> Outcomes:
    """Outcomes from a column of true and false, of cause numbers, or of names with a code for censoring."""
    series = column(frame, event, "event")
    name, unknown = f"event column {series.name!r}", missing(series)
    if censored is None and series.dtype == pl.Boolean:
        return _single_state([EVENT], series.fill_null(False).to_numpy().astype(np.int32), unknown, name)
    if censored is None and series.dtype.is_numeric():
        values = numbers(series, "event")
        advice = "Use 0 for censoring and 1, 2, ... for causes; pass the time of an event as event_at=."
        wrong = (values < 0) | (values != np.floor(values)) | np.isinf(values)
        rows.refuse(wrong & ~unknown, f"The {name} is not 0 or a positive whole number", advice)
    codes, levels = _coded(series)
    if censored is None:
        levels = [level and str(TRUTH.get(level.strip().lower(), level.strip())) for level in levels]
        if words := [level for level in levels if level is not None and not level.isdecimal()]:
            raise DataError(
                f"The {name} holds {listing(map(repr, words))}. Say which means censoring with censored=."
            )
    blanks = _censoring(censored) or ["0"]
    causes = sorted({level for level in levels if level is not None and level not in blanks}, key=natural)
    if not set(blanks) & set(levels) and (len(causes) > 1 or censored is not None):
        warn(
            notes,
            f"The {name} holds {listing(causes)} and no {listing(blanks, separator=' or ')}, so nobody is "
            "censored. If one of those codes means censoring, name it with censored=.",
        )
    elif "0" in causes and len(causes) > 1:
        warn(
            notes, f"In the {name}, 0 was taken as a cause. If it means censoring too, list it in censored=."
        )
    cause = np.array([causes.index(level) + 1 if level in causes else 0 for level in levels], np.int32)[codes]
    single = causes == ["1"] or not causes or (censored is not None and len(causes) == 1)
    return _single_state([EVENT] if single else causes, cause, unknown, name)


def read_event_times(event_at: object, reader: TimeReader) -> dict[str, Floats]:
    """The time of each cause, with NaN for none."""
    roles = event_at if isinstance(event_at, Mapping) else {EVENT: event_at}
    if not roles:
        raise DataError("event_at= names no cause.")
    return {label(cause): reader.read(role, "event_at") for cause, role in roles.items()}


def earliest(times: Sequence[Floats], tolerance: float) -> tuple[Floats, NDArray[np.int32], Flags]:
    """The first of several times, which one it is (the first listed in a tie), and where there is a tie."""
    first = np.fmin.reduce(times) if len(times) > 1 else times[0]
    which, equal = np.zeros(len(first), np.int32), np.zeros(len(first), np.int32)
    for place in reversed(range(len(times))):
        match = times[place] <= first + tolerance
        which = np.where(match, np.int32(place), which)
        equal += match
    return first, which, equal > 1


def note_event_times(late: Flags, tied: Flags, rows: Rows, notes: list[str]) -> None:
    """Say which events were not counted."""
    if late.any():
        warn(
            notes,
            f"An event comes after exit in {rows.name(late)}; it was not counted, and exit is censoring.",
        )
    if tied.any():
        warn(
            notes,
            f"Competing events have the same time in {rows.name(tied)}; the one listed first was taken.",
        )


def from_event_times(
    times: Mapping[str, Floats], exit: Floats, tolerance: float, rows: Rows, notes: list[str]
) -> tuple[Outcomes, Floats]:
    """Outcomes from the times of events, and the exits that they imply."""
    first, which, tied = earliest(list(times.values()), tolerance)
    late = first > exit + tolerance
    happened = ~np.isnan(first) & ~late
    if late.any() and rows.ids is not None:
        # The earlier rows of a person who has the event on a later one lose nothing.
        late &= ~rows.ids.is_in(rows.ids.filter(happened).implode()).to_numpy()
    note_event_times(late, tied & happened, rows, notes)
    outcomes = _single_state(list(times), (which + 1) * happened, np.zeros(len(exit), bool), "event_at")
    return outcomes, np.where(happened, first, exit)


def from_states(
    frame: pl.DataFrame, state: object, to: object, censored: object, notes: list[str]
) -> Outcomes:
    """Outcomes from a column of states and a column of destinations."""
    origin, target = column(frame, state, "state"), column(frame, to, "to")
    (state_codes, sources), (to_codes, targets) = _coded(origin), _coded(target)
    blanks = _censoring(censored)
    for blank in (blank for blank in blanks if blank not in targets):
        warn(notes, f"The censored code {blank!r} does not occur in column {target.name!r}.")
    targets = [None if name in blanks else name for name in targets]
    if "" in targets:
        raise DataError(
            f"Column {target.name!r} holds empty text. If that means censoring, pass censored=''."
        )
    seen = np.bincount(state_codes * len(targets) + to_codes)
    pairs = [(sources[pair // len(targets)], targets[pair % len(targets)]) for pair in np.flatnonzero(seen)]
    edges = {(a, b) for a, b in pairs if a is not None and b is not None}
    if loops := sorted(a for a, b in edges if a == b):
        warn(
            notes,
            f"Some rows lead from {listing(map(repr, loops))} to the same state. They count as events that "
            "begin a new stay; if they mean censoring, make `to` null there.",
        )
    states = in_order({name for name in sources + targets if name is not None}, edges)
    place = {name: i for i, name in enumerate(states)}
    return Outcomes(
        states,
        tuple(sorted(edges, key=lambda edge: (place[edge[0]], place[edge[1]]))),
        np.array([0 if name is None else place[name] for name in sources], np.uint32)[state_codes],
        np.array([CENSORED if name is None else place[name] for name in targets], np.int32)[to_codes],
        missing(origin),
        f"state column {origin.name!r}",
    )
