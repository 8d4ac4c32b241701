"""What a column's heading says that it holds."""

import re
import unicodedata


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_DATE = _words("date dates datetime timestamp datum fecha dato")
_TIME = _DATE | _words(
    "time times timepoint timepoints timestep day days hour hours hr hrs minute minutes "
    "seconds week weeks month months year years yr generation generations "
    "zeit tag tage stunde stunden woche jahr temps jour jours heure heures semaine année tiempo "
    "tempo día días dia dias hora horas semana año ano anno giorno giorni tijd dag dagen jaar tid "
    "år czas dzień rok aika päivä vuosi время день дни сутки год 时间 時間 시간"
)
# These say time only if nothing but a number, or what they count from, stands beside them.
_BRIEF_TIME = _words("t doy dpi hpi elapsed julian age min mins sec secs wk")
_UNITS_OF_TIME = _TIME | _words("s sec min h d wk")
_SINCE = _words("since after post from of in elapsed index point step")
NAME = _words("species taxon taxa sp spp strain organism name variable")
COUNT = _words("count counts abundance density value n individuals volume biomass number cells")
MEASURE = _words("count counts abundance density individuals biomass cells od cfu reads")
ERRORS = _words("sd se sem std stdev err error")
_LABEL = NAME | _words("otu asv feature sample samples id sampleid featureid taxonomy clade")
_NUMBER = _words("no nr num number")
# A heading describes the sample if it ends in one of the first, or is made only of either.
_ENDINGS = ERRORS | _words(
    "id replicate rep total sum dose temperature temp temperatur température temperatura "
    "passage transfer dilution position salinity humidity "
    "latitude longitude rainfall precipitation"
)
_BEGINNINGS = _words(
    "run figure fig table experiment treatment plot site flask series batch trial block sample "
    "index row unnamed ph"
)
# With a number, these head the counts of one vessel, or name a strain, as Col-0 does.
_PLACES = _words(
    "passages transfers cycle plate well col column pos tube vial bottle jar tank cage chamber "
    "subject repeat depth lat lon blank culture"
)
_VESSELS = _words(
    "replicate rep flask well tube vial bottle jar tank cage culture plot site subject mouse "
    "treatment experiment"
)
_BESIDE = _NUMBER | _words("c f k x y deg degc celsius factor mean avg count idx")


def normalised_name(name: str) -> str:
    """A name without the case, spacing and punctuation that programs change."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def folded_like_r(name: str) -> str:
    """Also without the X that R puts before a digit, where 1-A becomes X1.A."""
    return re.sub(r"^x(?=\d)", "", normalised_name(name))


def tidy(label: str) -> str:
    """A label without the slips of typing it again. Signs stay, since lac+ is not lac-."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")


def tidy_name(name: str) -> str:
    """As `tidy`; but A and a are two names."""
    return name if len(name) == 1 else tidy(name)


def bare(heading: str) -> str:
    """A folded heading, without a unit in brackets."""
    return normalised_name(re.sub(r"[(\[].*[)\]]", "", heading))


def words_of(heading: str) -> list[str]:
    """A heading's words, without a unit in brackets."""
    spaced = re.sub(
        r"(?<=[a-z])(?=[A-Z])|[(\[].*[)\]]", " ", unicodedata.normalize("NFKC", heading)
    )
    return re.findall(r"[^\W_]+", spaced.casefold())


def is_time(heading: str) -> bool:
    """As in Day, time (d), time_h and elapsed_days; but not day gecko."""
    words = words_of(heading) or [""]
    return words[-1] in _TIME or words[0] == "time"


def parts_of(heading: str) -> list[str]:
    """A heading's words, with numbers set apart: time2 is time and 2."""
    return re.findall(r"\d+|[^\d ]+", " ".join(words_of(heading)))


def bracketed(heading: str) -> str:
    """The unit in a heading's brackets, folded."""
    return normalised_name("".join(re.findall(r"[(\[].*[)\]]", heading)))


def is_clock(heading: str) -> bool:
    """Whether a column keeps time in any way: also Day number, days since start, t or age (d)."""
    first, *rest = [part for part in parts_of(heading) if not part.isdecimal()] or [""]
    counts = not rest or rest[0] in _SINCE | _NUMBER | _UNITS_OF_TIME
    timed = first in _TIME | _BRIEF_TIME and counts and not re.fullmatch(r"T[\W_]?\d*", heading)
    measured = len(unit := bracketed(heading)) > 1 and unit in _UNITS_OF_TIME
    return is_time(heading) or ((timed or measured) and not _is_heat(heading))


def has_unit_of_time(heading: str) -> bool:
    """As in h, or x (d). A letter is weak evidence, since it may stand for a species."""
    return bool(re.fullmatch(r"[dh]|.*[(\[] *[dhs] *[)\]]", heading))


def clock_parts(heading: str) -> tuple[frozenset[str], frozenset[str]] | None:
    """Whose time a column is, and its words of time: prey_time (h) gives prey; and time and h."""
    parts = {*parts_of(heading)}
    brief = re.search(r"(?<![A-Za-z(])t(?![a-z])", heading)
    if not (is_clock(heading) or parts & _TIME or brief) or _is_heat(heading):
        return None
    # A last letter is a unit, as in time_h; but a capital, as in time_H, is a species.
    timing = parts & (_TIME | {"t"}) | _UNITS_OF_TIME & {*re.findall(r"[\W_]([a-z]+)$", heading)}
    words = {word.removesuffix("s") or word for word in timing | {bracketed(heading)}}
    return frozenset(parts - timing), frozenset(words - {""})


def is_date_heading(heading: str) -> bool:
    return bool(_DATE & set(words_of(heading)))


def is_label_heading(heading: str) -> bool:
    """As over a column of the names of species or samples: taxon, OTU ID or sample-id."""
    words = words_of(heading)
    return bool(words) and set(words) <= _LABEL


def is_unit(text: str) -> bool:
    """As in (d), 1/h, per ha or %."""
    signs = r"[(\[].*[)\]]|.*[/%°⁻^].*|.*\bper\b.*|(?:d|h|day|yr|ml)-1|units?:?|dimensionless"
    return bool(re.fullmatch(signs, text.casefold()))


def _is_heat(heading: str) -> bool:
    degrees = bracketed(heading) in ("c", "degc", "oc") and parts_of(heading) == ["t"]
    return degrees or bool(re.search(r"[°º] ?[CF]\b|℃|^T ?°", heading))


def is_about_the_sample(heading: str) -> bool:
    """Whether a column of numbers describes the sample, and does not count a species."""
    if heading.startswith("="):
        return False
    words = ["ph"] if bare(heading) == "ph" else words_of(heading) or [""]
    known = _BEGINNINGS | _ENDINGS | (frozenset() if re.search(r"\d", heading) else _PLACES)
    rest = {word for word in words[1:] if not word.isdecimal()}
    alone = words[0] in known and rest <= known | _BESIDE
    return words[-1] in _ENDINGS or alone or _is_heat(heading)


def is_vessel(heading: str) -> bool:
    """Whether a column says in which flask, plot or host a sample grew."""
    first, *rest = words_of(heading) or [""]
    return first.removesuffix("s") in _VESSELS and set(rest) <= _NUMBER | {"id"}
