"""Putting the tables that a scenario points to into the scenario, so that it stands alone.

The tables may name the species, in any order. So this also settles the species and their order.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .. import _limits
from .._errors import InputError, comma_list, hint_if_number_is_text, printable, warn
from .._keys import Key
from .._species import species_index, species_names
from ..kinds import Schema, Settings, is_moment, short_key, split_key
from ..models import chosen_species
from ..tables import Densities, Labelled
from ._toml import file_of


def inline_tables(
    schema: Schema, settings: Settings, folder: Path, overridden: set[Key]
) -> Settings:
    """Return the settings with each path replaced by its numbers, and with `species` spelled out.

    Paths are relative to `folder`. Those of `overridden` keys may also be relative to the
    working directory, where a shell completes them.
    """

    def load(key: Key, value: Any, *, is_override: bool) -> Any:
        """Return the table that a value points to; or the value, if its key takes no table."""
        file = file_of(value)
        if file is None or _names_an_entry(key):
            return value
        if not schema.setting(key).axes and schema.setting(key).read is None:
            return value
        path = _find_file(file, key, folder, is_override)
        return _read_table(path, value if isinstance(value, dict) else {}, key, schema, settings)

    loaded = {}
    every_value = []  # as pairs of a key and a value, with one for each case of a sweep
    for key, value in settings.items():
        if key[0] == "sweep" and key[1] in schema.tables and isinstance(value, list):
            loaded[key] = [load(key[1:], case, is_override=key in overridden) for case in value]
            every_value += [(key[1:], case) for case in loaded[key]]
        elif key[0] in schema.tables:
            loaded[key] = load(key, value, is_override=key in overridden)
            every_value.append((key, loaded[key]))
        else:
            loaded[key] = value
    if not schema.named:
        return loaded

    _warn_of_spare_columns([value for _, value in every_value if isinstance(value, Labelled)])
    by_species = [(key, value) for key, value in every_value if schema.setting(key).axes]
    by_species += [(key, value) for key, value in every_value if isinstance(value, Densities)]
    by_species = [(key, value) for key, value in by_species if not _names_an_entry(key)]
    species = _settle_species(schema, settings, by_species)

    def as_lists(value: object) -> object:
        return value.ordered(species).tolist() if isinstance(value, Labelled) else value

    inlined: Settings = {}
    for key, value in (loaded | {("species",): list(species)}).items():
        is_list_of_cases = key[0] == "sweep" and isinstance(value, list)
        value = [*map(as_lists, value)] if is_list_of_cases else as_lists(value)
        inlined[key_with_species_names(schema, key, species)] = value
    return inlined


def _names_an_entry(key: Key) -> bool:
    """Whether a key is for one entry of a setting, as `alpha.1.2` is."""
    _, entry = split_key(key)
    return len(entry) > 0


def _read_table(
    path: Path, options: dict[str, Any], key: Key, schema: Schema, settings: Settings
) -> object:
    """Read a table as a vector or a matrix, unless the setting has a reader of its own."""
    # These load pandas, which a scenario without tables should not wait for.
    from ..tables import TableSource, read_matrix, read_vector

    source = TableSource(path, options)
    setting = schema.setting(key)
    if setting.read is not None:
        return setting.read(source, settings)
    return (read_matrix if setting.axes == 2 else read_vector)(source, key[-1])


def _warn_of_spare_columns(tables: list[Labelled]) -> None:
    """Warn of each file's columns that no setting read. One file may serve several settings."""
    for source in dict.fromkeys(table.source for table in tables):
        of_this_file = [table for table in tables if table.source == source]
        used = dict.fromkeys(heading for table in of_this_file for heading in table.used)
        spare = dict.fromkeys(h for table in of_this_file for h in table.spare if h not in used)
        if spare:
            warn(
                f"Columns used from {source}: {comma_list(used, 6)}. "
                f"Left out: {comma_list(spare, 6)}."
            )


def key_with_species_names(schema: Schema, key: Key, species: Sequence[str]) -> Key:
    """Return `key` with each species in it as its name, in one part even if that has dots."""
    if key[0] in ("sweep", "schedule"):
        return (key[0], *key_with_species_names(schema, key[1:], species))
    whole, entry = split_key(key)
    if not entry or is_moment(key, species):
        return key
    index = species_index((whole[-1], *entry), species, schema.setting(key).axes)
    return (*whole, *(species[i] for i in index))


def _find_file(text: str, key: Key, folder: Path, is_override: bool) -> Path:
    """Return the one file that `text` can mean: in `folder`, or for an override also here."""
    spellings = dict.fromkeys([text, text.replace("\\", "/")])
    folders = [folder, Path()] if is_override else [folder]
    try:
        candidates = [each / Path(name).expanduser() for each in folders for name in spellings]
        existing = [path for path in candidates if path.exists()]
    except (OSError, RuntimeError, ValueError):  # such as a name too long, or an unknown ~user
        candidates, existing = [folder / text], []
    if not existing:
        hint = hint_if_number_is_text(text)
        if hint:
            raise InputError(f"{short_key(key)} must be numbers or the path of a table.{hint}")
        hint = ""
        if any(character < " " for character in text):  # such as the tab in "data\table.csv"
            hint = " In double quotes, TOML takes a backslash for an escape. Write / for each."
        raise InputError(
            f"{short_key(key)} must be numbers or the path of a table, but there is no file "
            f"{printable(str(candidates[0]))}.{hint}"
        )
    if not existing[0].samefile(existing[-1]):
        raise InputError(f"{text} is both in {folder} and in this folder. Give its full path.")
    return existing[0]


def _settle_species(
    schema: Schema, settings: Settings, by_species: list[tuple[Key, object]]
) -> tuple[str, ...]:
    """Return the species' names, in order: as given, or as in the tables, or else 1, 2, ….

    `by_species` has the keys and values of the settings with an axis for the species.
    """
    tables = [value for _, value in by_species if isinstance(value, Labelled)]
    # The order of a matrix goes before that of a vector.
    named = sorted((t for t in tables if t.names), key=lambda table: -table.values.ndim)
    unnamed = [table.source for table in tables if not table.names]
    given = settings.get(("species",), schema.species)
    if given is not None:
        species = chosen_species(None, given) or ()
        if unnamed and named and named[0].names != species:
            named[0].ordered(species)  # refuses other names, before any warning of their order
            warn(
                f"{unnamed[0]} has no names, so it is read in the order of species, "
                f"which differs from that of {named[0].source}."
            )
        return species
    names = named[0].names if named else None
    if names:
        unnamed += [short_key(key) for key, value in by_species if isinstance(value, list)]
        for table in named[1:]:
            if unnamed and (table.ordered(names) != table.values).any():
                raise InputError(
                    f"{named[0].source} and {table.source} list the species in different orders, "
                    f"so the order of {unnamed[0]} is ambiguous. Give species."
                )
        numbered = species_names(None, len(names))
        return numbered if set(names) == set(numbered) else names
    for key, value in by_species:
        if isinstance(value, Labelled | list):
            count = len(value.values if isinstance(value, Labelled) else value)
            if not count:
                raise InputError(f"{short_key(key)} is empty, but a model needs a species.")
            _limits.check_limit(count, _limits.SPECIES, "species")
            return species_names(None, count)
    raise InputError(
        "No setting is a list, so the number of species is unknown. "
        "Give species = 2, or a list for one parameter."
    )
