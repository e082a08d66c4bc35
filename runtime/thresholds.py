"""What counts as accurate, sparse, extinct, negative or the same. Each word has one meaning, which stands here."""

#: The relative error that popfem aims at by default, and the one above which it warns.
TOLERANCE, NOTABLE = 1e-3, 1e-2
QUICK = 2e-2  # the error that a quick look aims at
MAX_DEGREE = 12  # of the elements
#: A sparse population's density. It stands for u = 0, where the derivative of a rate such as √u is 0·∞.
SPARSE = 1e-100
#: A density or a rate below this is left over from SPARSE. At this density every rate has its limiting form.
TRACE = 1e-40
#: A species smaller than this share of the largest is measured as if it were that large, as rounding may reach it.
FAINT = 1e-9
#: A population that has fallen to this share of its greatest size in a search for the long run has died out.
EXTINCT = 1e-8
#: A state is negative if it dips below zero by more than this share of its peak. A coarse mesh explains less.
NEGATIVE = 0.05
#: Two states are the same if they differ by less than this share.
SAME = 1e-2
#: A solution at another resolution may stand in for the answer if its total is within this share.
ALIKE = 0.03
