"""What a column's name says about its contents."""

import re
import unicodedata

_TIME_UNITS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|millis|millisecs?|milliseconds?",
    "us": "[u\u03bc]s|[u\u03bc]secs?|micros|microsecs?|microseconds?",
    "ns": "ns|nsecs?|nanos|nanosecs?|nanoseconds?",
    "min": "mins?|minutes?",
    "h": "hrs?|hours?",
}
_TIME = re.compile(
    r"(unix|epoch|arrival|start|submit|request|sim|date)?(time|timestamp|ts)|t|date|epoch"
)
_DEVICE = re.compile(
    r"(c?rnti|imsi|imei|ue|user|device|dev|node|client|phone|terminal|sta|station|host|vehicle)s?"
    r"(id|name|index|idx|no|num|number)?|id"
)
_DIRECTION = re.compile(r"dir|direction|link|dlul|uldl")
_COUNT = re.compile(
    r"(task|request|arrival|job|invocation)?(counts?|cnt)"
    r"|(n|num|numberof)?(tasks|requests|arrivals|jobs|invocations)"
)
_RATE = re.compile(r"(?<![a-z])([kmg]?) ?(?:bps|bit ?s|bitps|b s|bits? per sec(?:ond)?)$")


def _words(name: str) -> list[str]:
    """``sinrLinear`` and ``time (ms)`` are two words each."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W_]+", re.sub(r"d B(?=m?\b)", " dB", name.replace("_", " ")).casefold())


def time_unit(name: str) -> str | None:
    """Only the last word counts: ``ms_time`` may be a mobile station's."""
    words = _words(name)
    last = re.sub("^(timestamp|time|epoch|unix)(?!s$)", "", "".join(words[-1:]))
    if words[-2:-1] in (["milli"], ["micro"], ["nano"]):
        last = "".join(words[-2:])
    return next((unit for unit, form in _TIME_UNITS.items() if re.fullmatch(form, last)), None)


def value_unit(name: str) -> str | None:
    """A channel column's unit, ``"unknown"`` if it is plainly not dB, or None."""
    words = _words(name)
    text = " ".join(words)
    if {"db", "dbm"} & set(words):
        return "db"
    if re.search(r"[KkMG]B(ps|/s)|[Bb]ytes?", name):  # bytes, not bits
        return "unknown"
    if rate := _RATE.search(text) or re.search(r"([kmg])(?:bps|bit)", text):
        return f"{rate[1]}bps"
    if re.search(r"linear|sin?r ?lin\b|snr ?lin\b|\blin s", text):
        return "linear"
    other = (
        r"throughput|goodput|bit ?rate|bandwidth|\b(rate|thr|tput|thpt|brate|cqi|mcs|mw|watts?)\b"
    )
    return "unknown" if re.search(other, text) else None


def is_power(name: str) -> bool:
    """A received power in dBm, which is never near 0."""
    return re.search("rsrp|rssi|rscp|dbm", name.casefold()) is not None


def is_snr(name: str) -> bool:
    return re.search("snr|sinr", name.casefold()) is not None


def is_time(name: str) -> bool:
    words = _words(name)
    forms = ("".join(words), "".join(words[:-1]) if time_unit(name) else "")
    return any(map(_TIME.fullmatch, forms))


def is_device(name: str) -> bool:
    return _DEVICE.fullmatch("".join(_words(name))) is not None


def is_direction(name: str) -> bool:
    return _DIRECTION.fullmatch("".join(_words(name))) is not None


def is_count(name: str) -> bool:
    return _COUNT.fullmatch("".join(_words(name))) is not None
