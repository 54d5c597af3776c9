"""The numbers of ``numpy.random.default_rng([key, purpose])``, made in compiled code.

A seed's episodes are defined by NumPy's generator, so no simpler one can take its place, and the
generator itself is too slow for a batch: see `core/chunks.py`. Each part was timed against NumPy's
on an AMD EPYC core, where one environment of a batch takes about 100 ns a step:

                    here      NumPy     needed
    `seed`          0.04 us   16 us     once an episode
    `uniforms`      1.2 ns    3.3 ns    24 a step for bursts
    `normals`       5.6 ns    12 ns     8 a step for correlated fading
    `exponentials`  4.1 ns    7.0 ns    4 a step for a trace with fading

A stream is four words: the halves of its state and of its increment. The methods are PCG64
(O'Neill, 2014), NumPy's `SeedSequence`, and the ziggurat (Marsaglia and Tsang, 2000). Normal and
exponential numbers agree with NumPy's to rounding.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types, uint64
from numba.extending import intrinsic

from mec_gym.util.jit import bare, jit

WORDS = 4
_STATE_HIGH, _STATE_LOW, _INCREMENT_HIGH, _INCREMENT_LOW = range(WORDS)
_State = tuple[np.uint64, np.uint64]  # the high and low halves of 128 bits
_u: Any = np.uint64  # Numba makes a float of a sum of signed and unsigned integers.
_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_LANES = 64
_LEAP = pow(_MULTIPLIER, _LANES, 2**128)
_LEAP_HIGH = _u(_LEAP >> 64)
_LEAP_LOW = _u(_LEAP % 2**64)
_HALF = _u(32)
_LOW_HALF = _u(2**32 - 1)
_LAYERS = 256
_NORMAL_TAIL = 3.6541528853610088
_EXPONENTIAL_TAIL = 7.69711747013105


class _Ziggurat(NamedTuple):
    """Layers of equal area. Layer 0 is the base with the tail; the rest go from the top down."""

    widths: np.ndarray
    shares: np.ndarray  # of each width, that lie wholly under the curve
    floors: np.ndarray


def _ziggurat(
    tail: float, beyond: float, curve: Callable[[float], float], inverse: Callable[[float], float]
) -> _Ziggurat:
    """The layers under a `curve` that has the area `beyond` the start of its `tail`."""
    area = tail * curve(tail) + beyond
    widths = [tail]
    while len(widths) < _LAYERS - 1:
        widths.insert(0, inverse(curve(widths[0]) + area / widths[0]))
    widths.insert(0, area / curve(tail))
    shares = np.array([tail, 0.0, *widths[1:-1]]) / widths
    floors = [1.0] + [curve(width) for width in widths[1:]]
    return _Ziggurat(np.array(widths), shares, np.array(floors))


_NORMAL_WIDTHS, _NORMAL_SHARES, _NORMAL_FLOORS = _ziggurat(
    _NORMAL_TAIL,
    math.sqrt(math.pi / 2) * math.erfc(_NORMAL_TAIL / math.sqrt(2)),
    lambda x: math.exp(-x * x / 2),
    lambda y: math.sqrt(-2 * math.log(y)),
)
_EXPONENTIAL_WIDTHS, _EXPONENTIAL_SHARES, _EXPONENTIAL_FLOORS = _ziggurat(
    _EXPONENTIAL_TAIL, math.exp(-_EXPONENTIAL_TAIL), lambda x: math.exp(-x), lambda y: -math.log(y)
)


@intrinsic
def _advance(_: Any, state: Any, increment: Any) -> Any:
    """state * multiplier + increment, in 128 bits."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        word = ir.IntType(64)

        def joined(pair: Any) -> Any:
            high, low = (builder.zext(builder.extract_value(pair, i), wide) for i in range(2))
            return builder.or_(builder.shl(high, wide(64)), low)

        value = builder.mul(joined(arguments[0]), wide(_MULTIPLIER))
        value = builder.add(value, joined(arguments[1]))
        halves = [builder.trunc(half, word) for half in (builder.lshr(value, wide(64)), value)]
        return context.make_tuple(builder, signature.return_type, halves)

    pair = types.UniTuple(uint64, 2)
    return pair(pair, pair), emit


@bare
def _output(state: _State) -> np.uint64:
    high, low = state
    folded = high ^ low
    turn = high >> _u(58)
    return (folded >> turn) | (folded << ((_u(64) - turn) & _u(63)))


@bare
def _fraction(bits: np.uint64) -> float:
    return np.int64(bits >> _u(11)) * 2.0**-53


@bare
def _scramble(word: np.uint64, salt: np.uint64, factor: int) -> tuple[np.uint64, np.uint64]:
    following = salt * _u(factor) & _LOW_HALF
    word = (word ^ salt) * following & _LOW_HALF
    return word ^ (word >> _u(16)), following


@bare
def _seed_words(key: int, purpose: int, pool: np.ndarray, words: np.ndarray) -> None:
    """`SeedSequence([key, purpose])`: its four words go to the front of the eight `words`."""
    pool[:] = 0
    pool[0] = _u(key) & _LOW_HALF
    pool[1] = key >> 32
    pool[2 if key >> 32 else 1] = purpose
    salt = _u(0x43B0D7E5)
    for i in range(4):
        pool[i], salt = _scramble(pool[i], salt, 0x931E8875)
    for i in range(4):
        for j in range(4):
            if i != j:
                word, salt = _scramble(pool[i], salt, 0x931E8875)
                word = (_u(0xCA01F9DD) * pool[j] - _u(0x4973F715) * word) & _LOW_HALF
                pool[j] = word ^ (word >> _u(16))
    salt = _u(0x8B51F9DD)
    for i in range(8):
        words[i], salt = _scramble(pool[i % 4], salt, 0x58F38DED)
    for i in range(4):
        words[i] = words[2 * i] | (words[2 * i + 1] << _HALF)


@jit
def seed(streams: np.ndarray, rows: np.ndarray, keys: np.ndarray, purpose: int) -> None:
    """Start these rows of `streams`. A key is below 2**63, and the purpose below 2**32."""
    pool = np.empty(4, np.uint64)
    words = np.empty(8, np.uint64)
    for i, row in enumerate(rows):
        _seed_words(keys[i], purpose, pool, words)
        stream = streams[row]
        stream[_INCREMENT_HIGH] = (words[_INCREMENT_HIGH] << _u(1)) | (
            words[_INCREMENT_LOW] >> _u(63)
        )
        stream[_INCREMENT_LOW] = (words[_INCREMENT_LOW] << _u(1)) | _u(1)
        stream[_STATE_LOW] = words[_STATE_LOW] + stream[_INCREMENT_LOW]
        carry = _u(stream[_STATE_LOW] < words[_STATE_LOW])
        stream[_STATE_HIGH] = words[_STATE_HIGH] + stream[_INCREMENT_HIGH] + carry
        _next(stream)


@bare
def _leap(high: np.uint64, low: np.uint64, increment: _State) -> _State:
    """`_advance` by `_LANES` steps. SIMD code has no wide product, so it is made of halves."""
    increment_high, increment_low = increment
    low_top = low >> _HALF
    low_bottom = low & _LOW_HALF
    leap_top = _LEAP_LOW >> _HALF
    leap_bottom = _LEAP_LOW & _LOW_HALF
    bottom = low_bottom * leap_bottom + (increment_low & _LOW_HALF)
    middle = low_top * leap_bottom + (bottom >> _HALF) + (increment_low >> _HALF)
    top = low_bottom * leap_top + (middle & _LOW_HALF)
    carried = low_top * leap_top + (middle >> _HALF) + (top >> _HALF)
    high = carried + high * _LEAP_LOW + low * _LEAP_HIGH + increment_high
    return high, (top << _HALF) | (bottom & _LOW_HALF)


@bare
def _next(stream: np.ndarray) -> np.uint64:
    increment = stream[_INCREMENT_HIGH], stream[_INCREMENT_LOW]
    state = _advance((stream[_STATE_HIGH], stream[_STATE_LOW]), increment)
    stream[_STATE_HIGH], stream[_STATE_LOW] = state
    return _output(state)


@jit
def _words(stream: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with the next random words.

    Each lane makes every `_LANES`th of them, which takes half the time of one after another.
    """
    done = 0
    if len(out) >= 4 * _LANES:
        state = stream[_STATE_HIGH], stream[_STATE_LOW]
        increment = stream[_INCREMENT_HIGH], stream[_INCREMENT_LOW]
        highs = np.empty(_LANES, np.uint64)
        lows = np.empty(_LANES, np.uint64)
        from_zero = _u(0), _u(0)  # Where a state of 0 leads is the increment of a leap.
        for lane in range(_LANES):
            state = _advance(state, increment)
            from_zero = _advance(from_zero, increment)
            highs[lane], lows[lane] = state
        while done + _LANES <= len(out):
            stream[_STATE_HIGH] = highs[-1]
            stream[_STATE_LOW] = lows[-1]
            part = out[done : done + _LANES]
            for lane in range(len(part)):
                part[lane] = _output((highs[lane], lows[lane]))
                highs[lane], lows[lane] = _leap(highs[lane], lows[lane], from_zero)
            done += _LANES
    for i in range(done, len(out)):
        out[i] = _next(stream)


@jit
def uniforms(stream: np.ndarray, out: np.ndarray) -> None:
    """Fill a flat array as `Generator.random` does."""
    _words(stream, out.view(np.uint64))
    for i in range(len(out)):
        out[i] = _fraction(np.float64(out[i]).view(np.uint64))


@bare
def _take(stream: np.ndarray, words: np.ndarray, at: np.uint64) -> tuple[np.uint64, np.uint64]:
    """The next word and place. A number takes a word or more, so one for each is drawn ahead."""
    return (words[at] if at < _u(len(words)) else _next(stream)), at + _u(1)


@bare
def _height(floors: np.ndarray, layer: np.uint64, word: np.uint64) -> float:
    floor = floors[layer]
    return floor + _fraction(word) * (floors[layer - _u(1)] - floor)


@jit
def normals(stream: np.ndarray, out: np.ndarray) -> None:
    """Fill a flat array as `Generator.standard_normal` does."""
    words = out.view(np.uint64)
    at = _u(0)
    i = _u(0)
    _words(stream, words)
    while i < _u(len(out)):
        bits, at = _take(stream, words, at)
        layer = bits & _u(_LAYERS - 1)
        along = np.int64((bits >> _u(9)) & _u(2**52 - 1)) * 2.0**-52
        x = along * _NORMAL_WIDTHS[layer]
        sign = (bits >> _u(8)) << _u(63)
        if along >= _NORMAL_SHARES[layer]:
            if layer:
                word, at = _take(stream, words, at)
                if _height(_NORMAL_FLOORS, layer, word) >= math.exp(-x * x / 2):
                    continue
            else:
                y = 0.0
                while 2 * y <= x * x:
                    word, at = _take(stream, words, at)
                    x = -math.log1p(-_fraction(word)) / _NORMAL_TAIL
                    word, at = _take(stream, words, at)
                    y = -math.log1p(-_fraction(word))
                x = _NORMAL_TAIL + x
                sign = (bits >> _u(17)) << _u(63)
        words[i] = np.float64(x).view(np.uint64) | sign
        i += _u(1)


@jit
def exponentials(stream: np.ndarray, out: np.ndarray) -> None:
    """Fill a flat array as `Generator.standard_exponential` does."""
    words = out.view(np.uint64)
    at = _u(0)
    i = _u(0)
    _words(stream, words)
    while i < _u(len(out)):
        bits, at = _take(stream, words, at)
        layer = (bits >> _u(3)) & _u(_LAYERS - 1)
        along = _fraction(bits)
        x = along * _EXPONENTIAL_WIDTHS[layer]
        if along >= _EXPONENTIAL_SHARES[layer]:
            word, at = _take(stream, words, at)
            if not layer:
                x = _EXPONENTIAL_TAIL - math.log1p(-_fraction(word))
            elif _height(_EXPONENTIAL_FLOORS, layer, word) >= math.exp(-x):
                continue
        words[i] = np.float64(x).view(np.uint64)
        i += _u(1)
