"""Timing contestants at equal accuracy, which is judged outside all of them."""

import dataclasses
import pathlib
import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

# Half a decade apart, loosest first.
TOLERANCES = tuple(10 ** (-k / 2) for k in range(0, 27))


@dataclasses.dataclass(frozen=True)
class Settings:
    dtype: str = "float64"
    quick: bool = False
    only: str = ""
    data: pathlib.Path | None = None  # the folder of the public test problems

    def wants(self, name: str) -> bool:
        return self.only in name

    @property
    def target(self) -> float:
        """The relative objective error to reach."""
        return 1e-6 if self.dtype == "float64" else 1e-4


@dataclasses.dataclass(frozen=True)
class Contestant:
    """`build()` imports and sets up a solver, and returns `run(setting)`, which gives its answer.

    The first of `settings` whose answer is accurate enough is the one that is timed.
    """

    name: str
    build: Callable[[], Callable[[Any], Any]]
    settings: Sequence[Any] = TOLERANCES

    def at(self, setting: Any) -> "Contestant":
        return dataclasses.replace(self, settings=(setting,))


class Counted(NamedTuple):
    """An answer, with the bytes of data that were read for it, if that is known."""

    answer: Any
    bytes_read: Any


@dataclasses.dataclass(frozen=True)
class Race:
    """One problem. `error(answer)` is the relative error; the first contestant is the baseline of ratios."""

    name: str
    contestants: Sequence[Contestant]
    error: Callable[[Any], float] = lambda answer: 0.0
    target: float | None = None  # by default that of the settings


@dataclasses.dataclass
class Result:
    race: str
    contestant: str
    seconds: float | None = None
    compile_seconds: float | None = None
    work_bytes: int | None = None  # the peak beyond the data
    bytes_read: float | None = None
    error: float | None = None
    setting: Any = None
    note: str = ""
    curve: list[tuple[float, float]] = dataclasses.field(default_factory=list)  # (seconds, error)


class Compiled:
    """`fn(setting, *data)`, compiled ahead of time with the data as arguments."""

    def __init__(self, fn: Callable[..., Any], *data: Any, example: Any = 1.0) -> None:
        self.data = jax.device_put(data)
        start = time.perf_counter()
        self.program = jax.jit(fn).lower(example, *self.data).compile()
        self.compile_seconds = time.perf_counter() - start
        self.work_bytes = getattr(self.program.memory_analysis(), "temp_size_in_bytes", None)

    def __call__(self, setting: Any) -> Any:
        return self.program(setting, *self.data)


def timed(name: str, fn: Callable[..., Any], *data: Any) -> Contestant:
    """A jitted computation with no tolerance to choose."""
    return Contestant(name, lambda: Compiled(lambda _, *data: fn(*data), *data), (1.0,))


def plain(name: str, build: Callable[[], Callable[[], Any]]) -> Contestant:
    """A Python call with no tolerance to choose."""

    def with_setting() -> Callable[[Any], Any]:
        call = build()
        return lambda _: call()

    return Contestant(name, with_setting, (None,))


def in_a_fresh_process(script: str, settings: Settings, given: bytes = b"", **fields: Any) -> float:
    """The number that `script` prints."""
    script = script.format(x64=settings.dtype == "float64", **fields)
    return float(subprocess.run([sys.executable, "-c", script], input=given, capture_output=True, check=True).stdout)


def _clock(run: Callable[[Any], Any], setting: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    answer = jax.block_until_ready(run(setting))
    return time.perf_counter() - start, answer


def _traced_peak(call: Callable[[], Any]) -> int:
    """The most memory that Python and NumPy held for a call. Native code's own allocations are not seen."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def bandwidth_limit() -> float:
    """The bytes a second at which the device multiplies a vector by a matrix far larger than its caches."""
    matrix = jnp.ones((8192, 8192), jnp.float32)
    product = Compiled(lambda _, matrix, v: matrix @ v, matrix, matrix[0])
    return matrix.nbytes / min(_clock(product, 1.0)[0] for _ in range(10))


def _tune(race: Race, contestant: Contestant, result: Result, settings: Settings) -> Callable[[], float] | None:
    """Find the loosest setting that is accurate enough, and return a stopwatch for it."""
    try:
        run = contestant.build()
        first, _ = _clock(run, contestant.settings[0])
    except ImportError as error:
        result.note = f"skipped: {error.name} is not installed"
        return None
    except Exception as error:
        if contestant is race.contestants[0]:
            raise
        result.note = f"failed: {type(error).__name__}"  # some peers refuse float32
        return None
    patience = 10 if settings.quick else 20
    goal = race.target or settings.target

    def passes(setting: Any) -> bool:
        seconds, answer = _clock(run, setting)
        answer, read = answer if isinstance(answer, Counted) else (answer, None)
        error = float(race.error(answer))
        result.curve.append((seconds, error))
        if error <= goal or result.setting is None:
            result.error = error
        if error <= goal:
            result.setting, result.bytes_read = setting, None if read is None else float(read)
        return error <= goal

    for position, setting in enumerate(contestant.settings):
        found = passes(setting)
        if position == 0:
            result.compile_seconds = getattr(run, "compile_seconds", max(first - result.curve[0][0], 0))
            result.work_bytes = getattr(run, "work_bytes", None)
        if found:
            if position and isinstance(setting, float):  # bisect between the failure and the success
                failed = contestant.settings[position - 1]
                for _ in range(0 if settings.quick else 2):
                    middle = (failed * result.setting) ** 0.5
                    failed = failed if passes(middle) else middle
            if not isinstance(run, Compiled):
                result.work_bytes = _traced_peak(lambda: run(result.setting))
            return lambda: _clock(run, result.setting)[0]
        if sum(seconds for seconds, _ in result.curve) > patience:
            break
    result.note = f"missed the target: error {result.error:.0e} after {result.curve[-1][0]:.2g} s"
    return None


def run_race(race: Race, settings: Settings) -> Iterable[Result]:
    """Time each contestant as the best of several rounds, taken in turn so that drift hits all alike."""
    results = [Result(race.name, contestant.name) for contestant in race.contestants]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # loose tolerances make solvers complain
        watches = [_tune(race, *pair, settings) for pair in zip(race.contestants, results, strict=True)]
        for round_number in range(2 if settings.quick else 4):
            for result, watch in zip(results, watches, strict=True):
                if watch is None or (round_number > 1 and result.seconds > 2):
                    continue
                time.sleep(0.1)  # lets the last contestant's threads stop spinning
                times = [watch()]
                while sum(times) < 0.15 and len(times) < 200:
                    times.append(watch())
                result.seconds = min(*times, result.seconds or float("inf"))
    return results
