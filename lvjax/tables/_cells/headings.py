"""What a column's heading says that it holds, and how names are compared despite their spelling."""

import re
import unicodedata
from typing import NamedTuple


def _word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


_DATE_WORDS = _word_set("date dates datetime timestamp datum fecha dato")
_TIME_WORDS = _DATE_WORDS | _word_set(
    "time times timepoint timepoints timestep day days hour hours hr hrs minute minutes "
    "seconds week weeks month months year years yr generation generations "
    "zeit tag tage stunde stunden woche jahr temps jour jours heure heures semaine année tiempo "
    "tempo día días dia dias hora horas semana año ano anno giorno giorni tijd dag dagen jaar tid "
    "år czas dzień rok aika päivä vuosi время день дни сутки год 时间 時間 시간"
)
# These say time only if nothing but a number, or what they count from, stands beside them.
_WEAK_TIME_WORDS = _word_set("t doy dpi hpi elapsed julian age min mins sec secs wk")
_TIME_UNITS = _TIME_WORDS | _word_set("s sec min h d wk")
# These may follow a word of time, as in "days since start".
_SINCE_WORDS = _word_set("since after post from of in elapsed index point step")
# These head the names of species, in a long table.
NAME_WORDS = _word_set("species taxon taxa sp spp strain organism name variable")
# These head the counts, in a long table.
COUNT_WORDS = _word_set(
    "count counts abundance density value n individuals volume biomass number cells"
)
# These say how abundance was measured, as in "prey density" or "CFU strain 1".
MEASURE_WORDS = _word_set("count counts abundance density individuals biomass cells od cfu reads")
# These head a standard deviation or a standard error.
ERROR_WORDS = _word_set("sd se sem std stdev err error")
_LABEL_WORDS = NAME_WORDS | _word_set(
    "otu asv feature sample samples id sampleid featureid taxonomy clade"
)
_NUMBER_WORDS = _word_set("no nr num number")
# A heading describes the sample if it ends in one of the first, or is made only of either.
_SAMPLE_ENDINGS = ERROR_WORDS | _word_set(
    "id replicate rep total sum dose temperature temp temperatur température temperatura "
    "passage transfer dilution position salinity humidity "
    "latitude longitude rainfall precipitation"
)
_SAMPLE_WORDS = _word_set(
    "run figure fig table experiment treatment plot site flask series batch trial block sample "
    "index row unnamed ph"
)
# With a number, these head the counts of one vessel, or name a strain, as Col-0 does.
_SAMPLE_WORDS_UNLESS_NUMBERED = _word_set(
    "passages transfers cycle plate well col column pos tube vial bottle jar tank cage chamber "
    "subject repeat depth lat lon blank culture"
)
# These may follow a word that describes the sample, as in "temp C" or "plot no".
_SAMPLE_QUALIFIERS = _NUMBER_WORDS | _word_set(
    "c f k x y deg degc celsius factor mean avg count idx"
)
_VESSEL_WORDS = _word_set(
    "replicate rep flask well tube vial bottle jar tank cage culture plot site subject mouse "
    "treatment experiment"
)

# From the first bracket to the last: the unit in "time (h)" or "OD [600 nm]".
_BRACKETS = re.compile(r"[(\[].*[)\]]")
# The same, or the break between two words in "elapsedDays".
_BRACKETS_OR_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z])|[(\[].*[)\]]")
# A capital T, alone or numbered as in T_2. It may be a temperature, a treatment or a species.
_CAPITAL_T = re.compile(r"T[\W_]?\d*")
# A small t that is a word by itself, as in t_prey or tPrey, but not the argument in N(t).
_SMALL_T = re.compile(r"(?<![A-Za-z(])t(?![a-z])")
# A last word in small letters, after a separator: the h of time_h.
_LOWER_CASE_SUFFIX = re.compile(r"[\W_]([a-z]+)$")
# A letter for a unit of time: d or h alone, or d, h or s in brackets, as in "x (d)".
_LETTER_OF_TIME = re.compile(r"[dh]|.*[(\[] *[dhs] *[)\]]")
# A unit: anything in brackets; anything with a sign or "per", as in 1/h or "per ha"; or day-1.
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/%°⁻^].*|.*\bper\b.*|(?:d|h|day|yr|ml)-1|units?:?|dimensionless"
)
# A sign for degrees, as in "°C" or "T°".
_DEGREES = re.compile(r"[°º] ?[CF]\b|℃|^T ?°")


def normalised_name(name: str) -> str:
    """Return a name's letters and digits in lower case, since programs change all the rest."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def normalised_r_name(name: str) -> str:
    """Return a normalised name without the X that R puts before a digit, as in X1.A for 1-A."""
    return re.sub(r"^x(?=\d)", "", normalised_name(name))


def tidy_label(label: str) -> str:
    """Return a label without its case, extra spaces and last dot. Signs stay: lac+ is not lac-."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")


def tidy_name(name: str) -> str:
    """Return `tidy_label(name)`, but keep the case of one letter: A and a are two names."""
    return name if len(name) == 1 else tidy_label(name)


def bare_heading(heading: str) -> str:
    """Return a heading as a normalised name, without its unit: "Time (h)" gives time."""
    return normalised_name(_BRACKETS.sub("", heading))


def words_of(heading: str) -> list[str]:
    """Return a heading's words in lower case, without a unit in brackets."""
    spaced = _BRACKETS_OR_CAMEL_CASE.sub(" ", unicodedata.normalize("NFKC", heading))
    return re.findall(r"[^\W_]+", spaced.casefold())


def tokens_of(heading: str) -> list[str]:
    """Return a heading's words, with numbers set apart: time2 gives time and 2."""
    return re.findall(r"\d+|[^\d ]+", " ".join(words_of(heading)))


def _unit_in_brackets(heading: str) -> str:
    return normalised_name("".join(_BRACKETS.findall(heading)))


def is_time_heading(heading: str) -> bool:
    """Whether a heading plainly says time: Day, time_h and elapsed_days do, but not day gecko."""
    words = words_of(heading) or [""]
    return words[-1] in _TIME_WORDS or words[0] == "time"


def suggests_time(heading: str) -> bool:
    """Whether a heading says time, plainly or not: Day number, days since start, t or age (d)."""
    first, *rest = [token for token in tokens_of(heading) if not token.isdecimal()] or [""]
    begins_with_time = (
        first in _TIME_WORDS | _WEAK_TIME_WORDS
        and (not rest or rest[0] in _SINCE_WORDS | _NUMBER_WORDS | _TIME_UNITS)
        and not _CAPITAL_T.fullmatch(heading)
    )
    unit = _unit_in_brackets(heading)
    has_time_unit = len(unit) > 1 and unit in _TIME_UNITS
    if is_time_heading(heading):
        return True
    return (begins_with_time or has_time_unit) and not _is_temperature(heading)


def has_letter_of_time(heading: str) -> bool:
    """Whether a heading's unit is a letter of time, as in h or x (d).

    A letter is weak evidence, since it may stand for a species.
    """
    return bool(_LETTER_OF_TIME.fullmatch(heading))


class TimeHeading(NamedTuple):
    """The heading of a column of times, such as "prey_time (h)", taken apart."""

    owner: frozenset[str]
    """The words that say whose time it is: prey."""
    time_words: frozenset[str]
    """The words of time and the unit, in the singular: time and h."""


def split_time_heading(heading: str) -> TimeHeading | None:
    """Return a heading's owner and words of time; or None, if nothing in it says time."""
    tokens = set(tokens_of(heading))
    mentions_time = suggests_time(heading) or tokens & _TIME_WORDS or _SMALL_T.search(heading)
    if not mentions_time or _is_temperature(heading):
        return None
    # A last letter is a unit, as in time_h; but a capital, as in time_H, is a species.
    suffix_unit = _TIME_UNITS & set(_LOWER_CASE_SUFFIX.findall(heading))
    of_time = (tokens & (_TIME_WORDS | {"t"})) | suffix_unit
    singular = {word.removesuffix("s") or word for word in of_time | {_unit_in_brackets(heading)}}
    return TimeHeading(frozenset(tokens - of_time), frozenset(singular - {""}))


def is_date_heading(heading: str) -> bool:
    """Whether a heading has a word such as date or timestamp."""
    return bool(_DATE_WORDS & set(words_of(heading)))


def is_label_heading(heading: str) -> bool:
    """Whether a heading is one for names of species or samples: taxon, OTU ID or sample-id."""
    words = words_of(heading)
    return bool(words) and set(words) <= _LABEL_WORDS


def is_unit(text: str) -> bool:
    """Whether a cell is a unit, such as (d), 1/h, per ha or %."""
    return bool(_UNIT.fullmatch(text.casefold()))


def _is_temperature(heading: str) -> bool:
    """Whether a heading is in degrees, as "T (C)" and "water °C" are."""
    in_celsius = _unit_in_brackets(heading) in ("c", "degc", "oc") and tokens_of(heading) == ["t"]
    return in_celsius or bool(_DEGREES.search(heading))


def is_about_the_sample(heading: str) -> bool:
    """Whether a heading, such as pH or Plot no, describes the sample and names no species."""
    if heading.startswith("="):
        return False
    # `words_of` would split pH at its capital.
    words = ["ph"] if bare_heading(heading) == "ph" else (words_of(heading) or [""])
    known = _SAMPLE_WORDS | _SAMPLE_ENDINGS
    if not re.search(r"\d", heading):
        known |= _SAMPLE_WORDS_UNLESS_NUMBERED
    rest = {word for word in words[1:] if not word.isdecimal()}
    all_are_known = words[0] in known and rest <= known | _SAMPLE_QUALIFIERS
    return words[-1] in _SAMPLE_ENDINGS or all_are_known or _is_temperature(heading)


def is_vessel_heading(heading: str) -> bool:
    """Whether a column says in which flask, plot or host a sample grew."""
    first, *rest = words_of(heading) or [""]
    return first.removesuffix("s") in _VESSEL_WORDS and set(rest) <= _NUMBER_WORDS | {"id"}
