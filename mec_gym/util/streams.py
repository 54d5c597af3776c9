"""The numbers of ``numpy.random.default_rng([key, purpose])``, made in compiled code.

Stored seeds must keep their episodes, which NumPy's generator defines, but an object and a call for
each episode of a batch cost more than the step. A stream is four words: the halves of its state and
of its increment. The methods are PCG64 (O'Neill, 2014), NumPy's `SeedSequence`, and the ziggurat
(Marsaglia and Tsang, 2000). Normal and exponential numbers agree with NumPy's to rounding.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types, uint64
from numba.extending import intrinsic

from mec_gym.util.jit import bare, jit

WORDS = 4
_State = tuple[np.uint64, np.uint64]
_u: Any = np.uint64
_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_LANES = 64
_LEAP = tuple(map(_u, divmod(pow(_MULTIPLIER, _LANES, 2**128), 2**64)))
_HALF, _LOW_HALF = _u(32), _u(2**32 - 1)
_LAYERS = 256
_NORMAL_TAIL, _EXPONENTIAL_TAIL = 3.6541528853610088, 7.69711747013105


def _ziggurat(
    tail: float, beyond: float, curve: Callable[[float], float], inverse: Callable[[float], float]
) -> np.ndarray:
    """Layers of equal area: their widths, the shares of them under the curve, and their floors.

    Layer 0 is the base, with the area `beyond` the tail's start. The rest go from the top down.
    """
    area, widths = tail * curve(tail) + beyond, [tail]
    while len(widths) < _LAYERS - 1:
        widths.insert(0, inverse(curve(widths[0]) + area / widths[0]))
    widths.insert(0, area / curve(tail))
    shares = np.array([tail, 0.0, *widths[1:-1]]) / widths
    return np.array([widths, shares, [1.0, *map(curve, widths[1:])]])


_WIDTH, _SHARE, _FLOOR = range(3)
_NORMAL = _ziggurat(
    _NORMAL_TAIL,
    math.sqrt(math.pi / 2) * math.erfc(_NORMAL_TAIL / math.sqrt(2)),
    lambda x: math.exp(-x * x / 2),
    lambda y: math.sqrt(-2 * math.log(y)),
)
_EXPONENTIAL = _ziggurat(
    _EXPONENTIAL_TAIL, math.exp(-_EXPONENTIAL_TAIL), lambda x: math.exp(-x), lambda y: -math.log(y)
)


@intrinsic
def _advance(_: Any, state: Any, increment: Any) -> Any:
    """state * multiplier + increment, in 128 bits."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide, word = ir.IntType(128), ir.IntType(64)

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
    folded, turn = state[0] ^ state[1], state[0] >> _u(58)
    return (folded >> turn) | (folded << ((_u(64) - turn) & _u(63)))


@bare
def _fraction(bits: np.uint64) -> float:
    return np.int64(bits >> _u(11)) * 2.0**-53


@bare
def _scramble(word: np.uint64, salt: np.uint64, factor: int) -> tuple[np.uint64, np.uint64]:
    following = salt * _u(factor) & _LOW_HALF
    word = (word ^ salt) * following & _LOW_HALF
    return word ^ (word >> _u(16)), following


@jit
def seed(streams: np.ndarray, rows: np.ndarray, keys: np.ndarray, purpose: int) -> None:
    """Start these rows of `streams`. A key is below 2**63, and the purpose below 2**32."""
    pool, words = np.empty(4, np.uint64), np.empty(8, np.uint64)
    for row, key in zip(rows, keys):  # noqa: B905
        pool[:], salt = 0, _u(0x43B0D7E5)
        pool[0], pool[1] = _u(key) & _LOW_HALF, key >> 32
        pool[2 if key >> 32 else 1] = purpose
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
        increment = (words[2] << _u(1)) | (words[3] >> _u(63)), (words[3] << _u(1)) | _u(1)
        low = words[1] + increment[1]
        state = _advance((words[0] + increment[0] + _u(low < words[1]), low), increment)
        streams[row, 0], streams[row, 1], streams[row, 2], streams[row, 3] = state + increment


@bare
def _leap(high: np.uint64, low: np.uint64, increment: _State) -> _State:
    """`_advance` by `_LANES` steps. SIMD code has no wide product, so it is made of halves."""
    a, b, c, d = low >> _HALF, low & _LOW_HALF, _LEAP[1] >> _HALF, _LEAP[1] & _LOW_HALF
    bottom = b * d + (increment[1] & _LOW_HALF)
    middle = a * d + (bottom >> _HALF) + (increment[1] >> _HALF)
    second = b * c + (middle & _LOW_HALF)
    carried = a * c + (middle >> _HALF) + (second >> _HALF)
    high = carried + high * _LEAP[1] + low * _LEAP[0] + increment[0]
    return high, (second << _HALF) | (bottom & _LOW_HALF)


@bare
def _next(stream: np.ndarray) -> np.uint64:
    stream[0], stream[1] = state = _advance((stream[0], stream[1]), (stream[2], stream[3]))
    return _output(state)


@jit
def _words(stream: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with the next random words. Each lane makes every `_LANES`th of them."""
    state, increment, done = (stream[0], stream[1]), (stream[2], stream[3]), 0
    if len(out) >= 4 * _LANES:
        highs, lows = np.empty(_LANES, np.uint64), np.empty(_LANES, np.uint64)
        from_zero = _u(0), _u(0)  # Where a state of 0 leads is the increment of a leap.
        for lane in range(_LANES):
            state, from_zero = _advance(state, increment), _advance(from_zero, increment)
            highs[lane], lows[lane] = state
        while done + _LANES <= len(out):
            stream[0], stream[1], part = highs[-1], lows[-1], out[done : done + _LANES]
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
def _height(table: np.ndarray, layer: np.uint64, word: np.uint64) -> float:
    floor = table[_FLOOR, layer]
    return floor + _fraction(word) * (table[_FLOOR, layer - _u(1)] - floor)


@jit
def normals(stream: np.ndarray, out: np.ndarray) -> None:
    """Fill a flat array as `Generator.standard_normal` does."""
    words, at, i = out.view(np.uint64), _u(0), _u(0)
    _words(stream, words)
    while i < _u(len(out)):
        bits, at = _take(stream, words, at)
        layer, along = bits & _u(_LAYERS - 1), np.int64((bits >> _u(9)) & _u(2**52 - 1)) * 2.0**-52
        x, sign = along * _NORMAL[_WIDTH, layer], (bits >> _u(8)) << _u(63)
        if along >= _NORMAL[_SHARE, layer]:
            if layer:
                word, at = _take(stream, words, at)
                if _height(_NORMAL, layer, word) >= math.exp(-x * x / 2):
                    continue
            else:
                y = 0.0
                while 2 * y <= x * x:
                    word, at = _take(stream, words, at)
                    x = -math.log1p(-_fraction(word)) / _NORMAL_TAIL
                    word, at = _take(stream, words, at)
                    y = -math.log1p(-_fraction(word))
                x, sign = _NORMAL_TAIL + x, (bits >> _u(17)) << _u(63)
        words[i], i = np.float64(x).view(np.uint64) | sign, i + _u(1)


@jit
def exponentials(stream: np.ndarray, out: np.ndarray) -> None:
    """Fill a flat array as `Generator.standard_exponential` does."""
    words, at, i = out.view(np.uint64), _u(0), _u(0)
    _words(stream, words)
    while i < _u(len(out)):
        bits, at = _take(stream, words, at)
        layer, along = (bits >> _u(3)) & _u(_LAYERS - 1), _fraction(bits)
        x = along * _EXPONENTIAL[_WIDTH, layer]
        if along >= _EXPONENTIAL[_SHARE, layer]:
            word, at = _take(stream, words, at)
            if not layer:
                x = _EXPONENTIAL_TAIL - math.log1p(-_fraction(word))
            elif _height(_EXPONENTIAL, layer, word) >= math.exp(-x):
                continue
        words[i], i = np.float64(x).view(np.uint64), i + _u(1)
