"""The ways to arrange a frame's symbols in a grid."""

import math


def factor_pairs(n: int) -> list[tuple[int, int]]:
    """All pairs of factors of n, the most equal pair first. (8, 4) comes before (4, 8)."""
    smaller = [x for x in range(math.isqrt(n), 0, -1) if n % x == 0]
    return [pair for x in smaller for pair in ((n // x, x), (x, n // x))]
