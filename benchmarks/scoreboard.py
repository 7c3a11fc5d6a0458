"""One table of ratios, each a peer's shortest time over cepi's, checked against the recorded ratios."""

import json
from pathlib import Path
from typing import NamedTuple

RECORDED = Path(__file__).with_name("recorded.json")
# On a shared machine one ratio moves by up to a third between runs.
FALLEN_BELOW = 0.6


class Row(NamedTuple):
    workload: str
    peer: str
    time: float
    error: float
    peer_time: float
    peer_error: float

    @property
    def ratio(self):
        return self.peer_time / self.time


def rows(entries):
    measured = {
        (entry.group, entry.extra_info["contender"]): (
            entry.stats.min / entry.extra_info["units"],
            entry.extra_info["error"],
        )
        for entry in entries
    }
    return [
        Row(workload, peer, *measured[workload, "cepi"], *result)
        for (workload, peer), result in measured.items()
        if peer != "cepi" and (workload, "cepi") in measured
    ]


def recorded():
    return json.loads(RECORDED.read_text()) if RECORDED.exists() else {}


def record(rows):
    ratios = recorded()
    for row in rows:
        ratios.setdefault(row.workload, {})[row.peer] = float(f"{row.ratio:.3g}")
    RECORDED.write_text(json.dumps(ratios, indent=2) + "\n")


def fallen(rows):
    ratios = recorded()
    return [row for row in rows if row.ratio < FALLEN_BELOW * ratios.get(row.workload, {}).get(row.peer, 0)]


def duration(seconds):
    unit, name = next(pair for pair in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (0, "ns")) if seconds >= pair[0])
    return f"{seconds / (unit or 1e-9):.3g} {name}"


def table(rows):
    ratios, low = recorded(), fallen(rows)
    lines = [["workload", "cepi", "error", "peer", "its time", "its error", "ratio", "recorded"], ["---"] * 8]
    for row in rows:
        before = f"{ratios.get(row.workload, {}).get(row.peer, '')}{' FALLEN' if row in low else ''}"
        ours, theirs = [duration(row.time), f"{row.error:.0e}"], [duration(row.peer_time), f"{row.peer_error:.0e}"]
        lines.append([row.workload, *ours, row.peer, *theirs, f"{row.ratio:.3g}", before])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
