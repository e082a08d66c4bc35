"""The numbers of a case that a question varies."""

from collections.abc import Iterable, Mapping

from popfem.cases.base import Case
from popfem.cases.dispersal_tables import own_key
from popfem.cases.fields import walk
from popfem.cases.formulas import Formula, PythonRate
from popfem.cases.loading import changed, located
from popfem.runtime.errors import InputError, suggest

_PLACE = {"x", "y", "lon", "lat"}
# Sources are not among them, as a mesh holds their rates.
_OF_RATES = ("rates.", "habitat.", "boundary.", "initial.", "transfer.", "zone.", "removal.", "barrier.", "jump.")
_AS_GIVEN = {"release", "offspring", "exact", "nearby", "spread"}


def parameter_of(case: Case, key: str) -> str | None:
    """The parameter that a key names, by itself or after ``parameters.``; None for any other key."""
    return name if (name := key.removeprefix("parameters.")) in case.parameters else None


def users_of(case: Case, name: str) -> dict[str, object]:
    """The formulas and functions that use a parameter, by dotted key."""
    return {key: value for key, value in walk(case) if name in getattr(value, "names", ())}


def check_keys(case: Case, keys: Iterable[str]) -> None:
    """Refuse a name that is no parameter, a parameter that nothing uses, and a key that is given twice."""
    seen = set()
    for key in keys:
        name = parameter_of(case, key)
        if name is None and ("." not in key or key.startswith("parameters.")):
            hint = suggest(key.removeprefix("parameters."), case.parameters) + " Or" if case.parameters else "Instead,"
            message = f"there is no such parameter to vary. {hint} give a dotted key, such as rates.mortality."
            raise InputError(located(case.path, key, message))
        if name and not users_of(case, name):
            raise InputError(located(case.path, key, "no formula uses this parameter. Write it in a rate."))
        if (name or key) in seen:
            raise InputError(f"{key} is varied twice. Give all its values at once.")
        seen.add(name or key)


def with_values[C: Case](case: C, values: Mapping[str, float]) -> C:
    """The case with these values, read and checked again."""
    return changed(case, {f"parameters.{key}" if key in case.parameters else key: one for key, one in values.items()})


def keeps_mesh(case: Case, key: str) -> bool:
    """Whether one mesh serves for every value of a key.

    It does for a rate and for a parameter of rates, unless that places a jump or shapes a layer at an edge.
    """
    name, place = parameter_of(case, key), {*_PLACE, *case.rasters}
    if name is None:
        rates = dict(case.formulas())
        return (
            (key in rates or f"{key}.1" in rates) and own_key(key).startswith(_OF_RATES) and not key.endswith("where")
        )
    for user, formula in users_of(case, name).items():
        names = getattr(formula, "names", ())
        if user.endswith("where") or ("diffusion" in user and "u" in names):
            return False
        if getattr(formula, "switches", ()) and not place.isdisjoint(names):
            return False
    return True


def placing_jumps(case: Case) -> set[str]:
    """The names that decide where or when a formula jumps, or where a place lies. No form has their derivative."""
    found = set[str]()
    for key, rate in case.formulas():
        if isinstance(rate, PythonRate):
            from popfem.forms.tracing import traced

            breaks = [node for one in traced(key, rate).ravel() for node in one.breaks]
        else:
            breaks = [rate.tree] if key.endswith("where") else list(getattr(rate, "breaks", ()))
        found.update(*(Formula("", node).names for node in breaks if not key.startswith(("fit.", "control."))))
    return found


def without_adjoint(case: Case) -> set[str]:
    """Those names; and with ages, those of what the cohorts take as it is given, such as a release."""
    exact = (case.own("exact", kind)[1] for kind in case.kinds)
    if case.last_age and any(one and one.manufacture for one in exact):  # any may be in the source that is made
        return {*case.parameters, *case.control_names}
    given = (rate for key, rate in case.formulas() if case.last_age and not _AS_GIVEN.isdisjoint(key.split(".")))
    return placing_jumps(case).union(*(rate.names for rate in given))


def may_shape_layer(case: Case, key: str) -> bool:
    """Whether a key bears on the diffusion or on an edge, from which the treatment of a layer follows."""
    users = users_of(case, name) if (name := parameter_of(case, key)) else [key]
    return any("diffusion" in user or "boundary" in user for user in users)
