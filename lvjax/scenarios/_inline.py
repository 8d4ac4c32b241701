"""Putting the tables that a scenario points to into the scenario, so that it stands alone."""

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
    """The settings with each path replaced by its numbers, and with `species` spelled out.

    Paths are relative to `folder`. Those of `overridden` keys may also be relative to the
    working directory, where a shell completes them.
    """

    def load(owner: Key, key: Key, value: Any) -> Any:
        if (file := file_of(value)) is None or split_key(key)[1]:
            return value
        if not schema.setting(key).axes and schema.setting(key).read is None:
            return value
        path = _find(file, key, folder, owner in overridden)
        return _read(path, value if isinstance(value, dict) else {}, key, schema, settings)

    loaded, examples = {}, []
    for key, value in settings.items():
        if key[0] == "sweep" and key[1] in schema.tables and isinstance(value, list):
            loaded[key] = [load(key, key[1:], case) for case in value]
            examples += [(key[1:], case) for case in loaded[key]]
        elif key[0] in schema.tables:
            loaded[key] = load(key, key, value)
            examples.append((key, loaded[key]))
        else:
            loaded[key] = value
    if not schema.named:
        return loaded

    _warn_of_spare_columns([value for _, value in examples if isinstance(value, Labelled)])
    sized = [(key, value) for key, value in examples if schema.setting(key).axes]
    sized += [(key, value) for key, value in examples if isinstance(value, Densities)]
    species = _species(schema, settings, [pair for pair in sized if not split_key(pair[0])[1]])

    def plain(value: Any) -> Any:
        return value.ordered(species).tolist() if isinstance(value, Labelled) else value

    inlined: Settings = {}
    for key, value in (loaded | {("species",): list(species)}).items():
        cases = key[0] == "sweep" and isinstance(value, list)
        inlined[spelled(schema, key, species)] = [*map(plain, value)] if cases else plain(value)
    return inlined


def _read(path: Path, options: dict[str, Any], key: Key, schema: Schema, settings: Settings) -> Any:
    # These load pandas, which a scenario without tables should not wait for.
    from ..tables import TableSource, read_matrix, read_vector

    source, setting = TableSource(path, options), schema.setting(key)
    if setting.read is not None:
        return setting.read(source, settings)
    return (read_matrix if setting.axes == 2 else read_vector)(source, key[-1])


def _warn_of_spare_columns(tables: list[Labelled]) -> None:
    """One file may serve several parameters."""
    for source in dict.fromkeys(table.source for table in tables):
        alike = [table for table in tables if table.source == source]
        used = dict.fromkeys(heading for table in alike for heading in table.used)
        spare = dict.fromkeys(h for table in alike for h in table.spare if h not in used)
        if spare:
            warn(
                f"Columns used from {source}: {comma_list(used, 6)}. Left out: {comma_list(spare, 6)}."
            )


def spelled(schema: Schema, key: Key, species: Sequence[str]) -> Key:
    """`key`, with each species that it names as one part."""
    if key[0] in ("sweep", "schedule"):
        return (key[0], *spelled(schema, key[1:], species))
    whole, entry = split_key(key)
    if not entry or is_moment(key, species):
        return key
    index = species_index((whole[-1], *entry), species, schema.setting(key).axes)
    return (*whole, *(species[i] for i in index))


def _find(text: str, key: Key, folder: Path, typed: bool) -> Path:
    spellings = dict.fromkeys([text, text.replace("\\", "/")])
    folders = [folder, Path()] if typed else [folder]
    try:
        found = [place / Path(name).expanduser() for place in folders for name in spellings]
        existing = [path for path in found if path.exists()]
    except (OSError, RuntimeError, ValueError):
        found, existing = [folder / text], []
    if not existing and (cause := hint_if_number_is_text(text)):
        raise InputError(f"{short_key(key)} must be numbers or the path of a table.{cause}")
    if not existing:
        escaped = " In double quotes, TOML takes a backslash for an escape. Write / for each."
        raise InputError(
            f"{short_key(key)} must be numbers or the path of a table, but there is no file "
            f"{printable(str(found[0]))}.{escaped * any(sign < ' ' for sign in text)}"
        )
    if not existing[0].samefile(existing[-1]):
        raise InputError(f"{text} is both in {folder} and in this folder. Give its full path.")
    return existing[0]


def _species(schema: Schema, settings: Settings, sized: list[tuple[Key, Any]]) -> tuple[str, ...]:
    """The species' names and order: as given, or as in the tables, or else 1, 2, …."""
    tables = [value for _, value in sized if isinstance(value, Labelled)]
    named = sorted((t for t in tables if t.names), key=lambda table: -table.values.ndim)
    unnamed = [table.source for table in tables if not table.names]
    given = settings.get(("species",), schema.species)
    if given is not None:
        species = chosen_species(None, given) or ()
        if unnamed and named and named[0].names != species:
            named[0].ordered(species)
            warn(
                f"{unnamed[0]} has no names, so it is read in the order of species, "
                f"which differs from that of {named[0].source}."
            )
        return species
    if named and named[0].names:
        unnamed += [short_key(key) for key, value in sized if isinstance(value, list)]
        for table in named[1:]:
            if unnamed and (table.ordered(named[0].names) != table.values).any():
                raise InputError(
                    f"{named[0].source} and {table.source} list the species in different orders, "
                    f"so the order of {unnamed[0]} is ambiguous. Give species."
                )
        counted = species_names(None, len(named[0].names))
        if set(named[0].names) == set(counted):
            return counted
        return named[0].names
    for key, value in sized:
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
