"""Life tables that are printed in panels: the young on the left, and the old beside them under the same headings."""

import re
from dataclasses import replace

from popfem.cases.groups import is_label
from popfem.cases.tables.headers import Layout, columns_called


def in_one_panel(layout: Layout, age: str) -> Layout:
    """With a row for each age, whose values stand under the headings of every panel. Other tables stay as they are."""
    stacks = [tuple(one for one in stack if not re.fullmatch(r"\(\d+\)", one)) for stack in layout.stacks]
    if not (named := columns_called(age, layout.headings, layout.stacks)):
        return layout
    twins = [[j for j, other in enumerate(stacks) if other == stack] for stack in stacks]
    if len(ages := twins[named[0]]) < 2:
        return layout
    headed = [i for i, heading in enumerate(layout.headings) if heading]
    if any(len(twins[i]) != len(ages) for i in headed if ages[0] < i < ages[-1]):  # they are different tables
        return layout
    rows = [(line, cells, cells + [""] * (len(stacks) - len(cells))) for line, cells in layout.below]
    labels = [{cells[i] for *_, cells in rows if is_label(cells[i])} for i in ages]
    # Tables of two sexes repeat their ages. Panels may repeat only the age at which they meet.
    if not all(labels) or sum(map(len, labels)) >= len(set().union(*labels)) + min(len(ages), *map(len, labels)):
        return layout
    below, seen = [], set()
    for line, written, cells in rows:
        panels = [panel for panel, i in enumerate(ages) if is_label(cells[i])]
        below += [] if panels else [(line, written)]
        for panel in panels:
            own = [cells[same[panel] if len(same) == len(ages) else i] for i, same in enumerate(twins)]
            if tuple(own) not in seen:
                below.append((line, own + cells[len(stacks) :]))
            seen.add(tuple(own))
    return replace(layout, below=below)
