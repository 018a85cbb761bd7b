"""The conventions that SCIP's two tree formats, VBC and BAK, share."""

_INFINITY = 1e20


def real(value: float) -> str:
    return f"{min(max(value, -_INFINITY), _INFINITY):.6f}"
