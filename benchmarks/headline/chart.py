"""The chart of whole calls, as SVG."""

import math
from html import escape

from benchmarks.headline import peers, table, timing

TARGETS = [*table.UNPOOLED.values(), table.PEERS, table.POOLED, table.SHELL]

_WIDTH, _LEFT, _RIGHT, _ROW = 900, 420, 70, 23
_TITLES = {
    timing.FIRST_CALL: "print(1), as a program's first call",
    timing.SPACED: "print(1), as a later call on an idle host",
    timing.BACK_TO_BACK: "print(1), in a loop with no pauses",
}
_KEY = "Bars end at p50 and lines at p99, on a log scale."
_STYLE = """
text { font: 13px system-ui, sans-serif; fill: #1f2937 } .faint { fill: #6b7280; font-size: 12px }
.page { fill: #fff } .group { font-weight: 600 } .ours { fill: #0f8f78 } .peer { fill: #9ca3af }
line { stroke: #e5e7eb } line.tail { stroke: #374151 }
"""


def _words(milliseconds):
    return f"{milliseconds / 1000:.3g} s" if milliseconds >= 1000 else f"{milliseconds:.3g} ms"


def _groups(rows):
    """Map titles to tools and their timings. The other tools keep nothing ready, so each is shown once."""
    pooled = "print(1), from a pool on an idle host"
    groups = {title: {} for title in (*_TITLES.values(), pooled, table.SHELL.title)}
    for row in rows:
        if row.target == table.POOLED:
            if row.case == timing.SPACED:
                groups[pooled][row.backend] = row.ours
            continue
        group = groups[table.SHELL.title if row.target == table.SHELL else _TITLES[row.case]]
        group[row.backend] = row.ours
        if row.target == table.SHELL or row.case == timing.FIRST_CALL:
            group.setdefault(row.peer_name, row.peer)
    return {title: group for title, group in groups.items() if group}


def draw(rows, caption):
    groups, ours = _groups(rows), {row.backend for row in rows}
    decades = math.ceil(math.log10(max(each.p99 for group in groups.values() for each in group.values())))

    def x(milliseconds):
        return round(_LEFT + max(0, math.log10(milliseconds)) / decades * (_WIDTH - _LEFT - _RIGHT), 1)

    marks, y = [], 34
    for title, group in groups.items():
        marks.append(f'<text class="group" x="12" y="{(y := y + _ROW)}">{escape(title)}</text>')
        for name, each in sorted(group.items(), key=lambda item: item[1].p50):
            y += _ROW
            marks += [
                f'<text x="24" y="{y}">{"fumehood, " * (name in ours)}{name}</text>',
                f'<text class="faint" x="165" y="{y}">{escape(peers.BOUNDARIES[name])}</text>',
                f'<rect class="{"ours" if name in ours else "peer"}" x="{_LEFT}" y="{y - 12}" height="15"'
                f' width="{x(each.p50) - _LEFT:.1f}"/>',
                f'<line class="tail" x1="{x(each.p50)}" x2="{x(each.p99)}" y1="{y - 4.5}" y2="{y - 4.5}"/>',
                f'<text x="{x(each.p99) + 6:.1f}" y="{y}">{_words(each.p50)}</text>',
            ]
    grid = [
        f'<line x1="{x(10**n)}" x2="{x(10**n)}" y1="44" y2="{y + 10}"/>'
        f'<text class="faint" x="{x(10**n)}" y="{y + 26}" text-anchor="middle">{_words(10**n)}</text>'
        for n in range(decades + 1)
    ]
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {y + 62}" width="{_WIDTH}">',
        f'<style>{_STYLE}</style><rect class="page" width="100%" height="100%" rx="6"/>',
        '<text class="group" x="12" y="24">The whole call, in a sandbox that nobody has used</text>',
        *grid,
        *marks,
        f'<text class="faint" x="12" y="{y + 50}">{_KEY} {escape(caption)}</text>',
        "</svg>",
    ]
    return "\n".join(lines) + "\n"
