"""Pieces of a frame's text form."""

HISTORY = 60  # steps of cost that a frame shows
TEXT_ROWS = 50
_BAR = 30


def cost_summary(costs: list[float]) -> str:
    if not costs:
        return "no cost yet"
    return f"cost {costs[-1]:.4g}, mean of last {len(costs)}: {sum(costs) / len(costs):.4g}"


def bar(length: float) -> str:
    marks = round(length)
    return "#" * marks if marks <= _BAR else "#" * _BAR + ">"


def left_out(count: int, what: str) -> list[str]:
    return [f"... and {count - TEXT_ROWS} more {what}"] if count > TEXT_ROWS else []
