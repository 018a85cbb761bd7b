"""The best solutions so far, and the cutoff that they set."""

from bnb.bounder import Solution

# Floating-point duals cannot prove more than this.
SMALLEST_GAP = 1e-7
# An objective near 0 has no relative gap to speak of. This is for a ceiling of 1 or more.
NOISE = 1e-9


def relative_gap(objective: float, bound: float, noise: float = NOISE) -> float:
    if objective - bound <= noise:
        return 0.0
    return (objective - bound) / max(abs(objective), noise)


class Incumbents:
    """Keeps the `keep` best solutions that differ in the binaries they use."""

    def __init__(self, ceiling: float, gap: float, keep: int = 1) -> None:
        self.ceiling = ceiling
        self.gap = max(gap, SMALLEST_GAP)
        self.noise = NOISE * min(abs(ceiling) or 1.0, 1.0)
        self.keep = keep
        self.solutions: list[Solution] = []
        self.cutoff = ceiling

    @property
    def best(self) -> Solution | None:
        return self.solutions[0] if self.solutions else None

    def would_keep(self, solution: Solution) -> bool:
        rivals = [kept for kept in self.solutions if kept.used == solution.used]
        rivals += self.solutions[self.keep - 1 :]
        return all(solution.objective < rival.objective - self.noise / 2 for rival in rivals)

    def add(self, solution: Solution) -> None:
        """Take a solution for which `would_keep` holds."""
        others = [kept for kept in self.solutions if kept.used != solution.used]
        self.solutions = sorted([*others, solution], key=lambda s: s.objective)[: self.keep]
        if len(self.solutions) == self.keep:
            worst = self.solutions[-1].objective
            self.cutoff = worst - max(self.gap * abs(worst), self.noise)
