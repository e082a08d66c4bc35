"""Which function of a life table a heading names: mx, qx, lx and so on."""

import re
from collections.abc import Iterable
from typing import Literal

from popfem.cases.text import spaced

type Measure = Literal["mx", "qx", "px", "lx", "dx", "Lx", "Tx", "ex", "bx"]

_SYMBOL = re.compile(r"(?<![^\W\d])n?([mqpldteb])(?: ?\( ?x(?:, ?n)? ?\)|\[x\]| ?\{?x\}?)(?![^\W\d])", re.IGNORECASE)
_PLACES = ("MX", "TX")  # Mexico and Texas
_BY_LETTER: dict[str, Measure] = {"m": "mx", "q": "qx", "p": "px", "d": "dx", "t": "Tx", "e": "ex", "b": "bx"}
#: The words and codes of statistical offices and textbooks. The first that is found counts.
_WORDS: dict[Measure, str] = {
    "px": r"probsurv|(prob|chance).* surviving between|annual survival",
    "qx": r"(prob|chance|risk).*(dying|death|die\b)|death (prob|risk)|proportion dying|dödsrisk|sterbewahrsch|^q$|"
    r"quotient|life 0+30",
    "ex": r"expectan|expectation|lifexp|life 0+35",
    "Tx": r"totpylived|years lived (above|after)|life 0+34",
    "Lx": r"pylived|person.years|years lived|life 0+33",
    "lx": r"surviv(al|ors|orship|ing)|left alive|number of lives|number alive|kvarlevande|life 0+31",
    "mx": r"death ?rate|hazard|force of mortality|^mu$|life 0+29",
    "dx": r"^deaths$|(number|people).* (dying|deaths)|life 0+32",
    "bx": r"fecundity|clutch|litter|brood",
}


def measure_of(headings: Iterable[str]) -> Measure | None:
    """What the first heading that names a function says: by its symbol, as in nqx or q(x), or else in words."""
    for heading in map(spaced, headings):
        if heading not in _PLACES and (symbol := _SYMBOL.search(heading)):
            return _BY_LETTER.get(symbol[1].lower()) or ("Lx" if re.search("L.*x", symbol[0]) else "lx")
        for measure, words in _WORDS.items():
            if re.search(words, heading.casefold()):
                return measure
    return None
