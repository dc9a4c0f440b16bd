"""Prints a row of the README's tables. ``cargo xtask figures`` puts it in its place."""

import statistics


def speed(workload: str, peer: str, speeds: list[float], costs: list[float]) -> None:
    """``speeds`` are over the peer's. ``costs`` are the shares that the checks add to the time."""
    ours = f"{statistics.geometric_mean(speeds):.2f}× ({min(speeds):.2f}×)"
    cost = f"{statistics.mean(costs):.0%} ({max(costs):.0%})"
    print(f"README: | {workload} | {peer} | {ours} | {cost} |")


class Strikes:
    """Adds up the silent strikes of several campaigns."""

    def __init__(self) -> None:
        self.counts = {False: [0, 0], True: [0, 0]}

    def add(self, is_checked: bool, silent: int, strikes: int) -> None:
        self.counts[is_checked][0] += silent
        self.counts[is_checked][1] += strikes

    def show(self, workload: str) -> None:
        (before, unchecked), (after, checked) = self.counts.values()
        print(f"README: | {workload} | {before / unchecked:.1%} | {after:,} of {checked:,} |")
