"""Numbers, rounded to the digits that their errors warrant."""

import math

PLAIN = (1e-4, 1e6)  # the range of sizes that is written without an exponent
MOST_DIGITS = 15


def general(value: complex) -> str:
    """A number without an error."""
    return f"{value:.6g}"


def rounded(value: float, error: float, *others: float) -> list[str]:
    """The value, its error with two digits, and other numbers, all to the same last place.

    An error of zero or infinity warrants no rounding.
    """
    numbers = [value, error, *others]
    if not (0 < error < math.inf and math.isfinite(value)):
        return [general(number) for number in numbers]
    last = math.floor(math.log10(float(f"{error:.1e}"))) - 1
    first = math.floor(math.log10(size := max(abs(value), error)))
    last = max(last, first - MOST_DIGITS)
    is_plain = PLAIN[0] <= size < PLAIN[1] or (size >= PLAIN[1] and last <= 0)
    return [_to_place(number, last, 0 if is_plain else first) for number in numbers]


def _to_place(number: float, last: int, exponent: int) -> str:
    if not abs(number) < 10.0 ** min(last + MOST_DIGITS + 2, 308):
        return general(number)
    text = f"{round(number, -last) / 10.0**exponent + 0.0:.{max(exponent - last, 0)}f}"
    return f"{text}e{exponent}" if exponent else text
