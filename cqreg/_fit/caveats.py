"""A fit's warnings: one message for each kind, with the gravest first.

An estimator notes each quantile and term on its own, and `caveats` keeps those notes. Notes are of
one kind if they open with the same words, numbers and quoted names aside.
"""

import re
from collections.abc import Iterable, Sequence

from cqreg._errors import NotIdentifiedWarning, WeakInstrumentWarning, warn
from cqreg._fit.solution import Note
from cqreg._inference.estimates import Caveat

_QUOTED = re.compile(r"(?<![\w=])'[^']*'")
_PARTICULARS = re.compile(rf"{_QUOTED.pattern}|\([^)]*\)|\b[Aa]t q\b|and \d+ more|[^A-Za-z\s]")
_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z'0-9])")
_LEVEL = re.compile(r"\bq = ([\d.e-]*\d)")
_OPENING_WORDS = 3
# No estimate at all is graver than a doubtful one.
_GRAVEST = NotIdentifiedWarning, WeakInstrumentWarning


def gravest_first(notes: Iterable[Note]) -> list[Note]:
    """Within a category, warnings keep the order in which the estimator's steps gave them."""
    rank = {category: k for k, category in enumerate(_GRAVEST)}
    return sorted(notes, key=lambda note: rank.get(note.category, len(rank)))  # type: ignore[arg-type]


def give_warnings(notes: Iterable[Note]) -> tuple[Caveat, ...]:
    """Warn once for each kind among the notes, and return them all as caveats."""
    categories, caveats = {}, []
    for note in notes:
        if note.category:
            name = note.category.__name__
            kind = " ".join([name, *_wording(note.text)[:_OPENING_WORDS]])
            categories[name] = note.category
            caveats.append(Caveat._of_kind(note.text, name, note.q and float(note.q), kind))
    for same in by_kind(caveats):
        warn(categories[same[0].category](in_one_message(same)))
    return tuple(caveats)


def by_kind(caveats: Iterable[Caveat]) -> list[list[Caveat]]:
    kinds: dict[str, list[Caveat]] = {}
    for caveat in caveats:
        kinds.setdefault(caveat._kind or caveat.text, []).append(caveat)
    return list(kinds.values())


def in_one_message(caveats: Sequence[Caveat]) -> str:
    """The first's text, any other advice that the rest give, and their quantiles and terms."""
    first, *others = dict.fromkeys(caveats)
    if not others:
        return first.text
    sentences: dict[tuple[str, ...], str] = {}
    for caveat in (first, *others):
        for sentence in _SENTENCE_END.split(caveat.text):
            sentences.setdefault(_wording(sentence), sentence)
    text = " ".join(sentences.values())
    said = _LEVEL.findall(first.text)
    levels = dict.fromkeys(q for each in others for q in _levels(each) if q not in said)
    terms = dict.fromkeys(n for each in others for n in _QUOTED.findall(each.text) if n not in text)
    places = [f"at q = {', '.join(levels)}"] * bool(levels) + [f"for {', '.join(terms)}"] * bool(
        terms
    )
    return f"{text} The same holds {', and '.join(places)}: see caveats." if places else text


def _levels(caveat: Caveat) -> list[str]:
    """A warning on a whole fit may still name a quantile, as of a scale that it measures."""
    return _LEVEL.findall(caveat.text) if caveat.q is None else [f"{caveat.q:g}"]


def _wording(text: str) -> tuple[str, ...]:
    """The words of a text, without what differs between quantiles and terms, or plurals."""
    return tuple(word.removesuffix("s") for word in _PARTICULARS.sub(" ", text).lower().split())
