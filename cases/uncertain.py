"""The ``[uncertain]`` table: how each uncertain parameter is distributed."""

from popfem.cases.fields import Span, Table, about


class Distribution(Table):
    """The values that a parameter may have, for `popfem sweep --draws`."""

    uniform: Span | None = about("`[low, high]`: every value between them is equally likely.", None)
