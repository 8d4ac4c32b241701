"""What a column's heading says that it holds."""

import re
import unicodedata


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_TIME = _words(
    "time times timepoint day days date dates datetime timestamp hour hours hr hrs minute minutes "
    "seconds week weeks month months year years yr generation generations "
    "zeit tag datum jahr temps jour année tiempo tempo día dia fecha año"
)
NAME = _words("species taxon taxa sp spp strain organism name variable")
COUNT = _words("count counts abundance density value n individuals volume biomass number cells")
# A heading describes the sample if it ends in one of the first, or is one of either, with a number.
_ENDINGS = _words("id replicate rep total sum dose temperature sd se sem std stdev err error")
_BEGINNINGS = _words(
    "run figure fig table experiment treatment plot site flask series batch trial block sample "
    "index row unnamed temp ph"
)


def folded(name: str) -> str:
    """A name without the case, spacing and punctuation that programs change."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def tidy(label: str) -> str:
    """A label without the slips of typing it again. Signs stay, since lac+ is not lac-."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")


def bare(heading: str) -> str:
    """A folded heading, without a unit in brackets."""
    return folded(re.sub(r"[(\[].*[)\]]", "", heading))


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


def is_about_the_sample(heading: str) -> bool:
    """Whether a column of numbers describes the sample, and does not count a species."""
    if heading.startswith("="):
        return False
    first, *rest = words_of(heading) or [""]
    alone = all(word in ("no", "nr", "number", "c") or word.isdecimal() for word in rest)
    return [first, *rest][-1] in _ENDINGS or (alone and first in _BEGINNINGS | _ENDINGS)
