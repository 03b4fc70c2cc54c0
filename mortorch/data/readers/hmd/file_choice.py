"""Which files of an HMD download are read."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from mortorch.data.readers.hmd.file import LIFE_TABLE, POPULATION, HmdFile, is_code
from mortorch.data.readers.selection import Wanted, label_key
from mortorch.data.reading import Log
from mortorch.errors import MortorchError, listing

_LONE_POPULATION = "it holds population counts on 1 January, which give exposures only beside a file of deaths"


def choose(files: Sequence[HmdFile], countries: Sequence[str] | None, log: Log | None = None) -> list[HmdFile]:
    """Of all that a download holds, the finest files, and counts rather than rates. The others go into the log."""
    log, wanted = log or Log(), Wanted(countries)
    files = _without_lone_populations(_paired_by_title(files, log))
    asked = [file for file in files if file.pooled or wanted.keeps_country(file.country)] or files
    groups = _by_country(file for file in asked if file.refusal is None)
    refused = [file for file in asked if file.refusal]
    lacking = [file for file in refused if not _is_complete(groups.get(_country_key(file), []))]
    # A faulty file is the likely cause of whatever is missing.
    if not groups or (lacking and countries) or not all(map(_is_complete, groups.values())):
        for file in [suspect for suspect in lacking if suspect.faulty] or ([] if groups else refused):
            raise MortorchError(f"{file.source.name} cannot be used: {file.refusal}")
    if faulty := [f"{file.source.name} ({file.refusal})" for file in refused if file.faulty]:
        log.note(f"passed over {listing(faulty, 3)}", warn=True)
    if passed := {file.source.path.name for file in lacking if not file.faulty}:
        log.note(f"passed over {listing(sorted(passed))}, which hold no period deaths, exposures or rates", warn=True)
    chosen = [file for of_country in groups.values() for file in _best_of_country(of_country, log)]
    used, concerned = ({file.source.name for file in group} for group in (chosen, asked))
    for file in files:
        if file.source.name not in concerned:
            log.unused_file(file.source.name, "not of a chosen country")
        elif file.source.name not in used:
            log.unused_file(file.source.name, file.refusal or "other files give the same more finely, or as counts")
    return chosen


def _country_key(file: HmdFile) -> str:
    return "" if file.pooled else label_key(file.country)


def _by_country(files: Iterable[HmdFile]) -> dict[str, list[HmdFile]]:
    groups = defaultdict(list)
    for file in files:
        groups[_country_key(file)].append(file)
    return dict(groups)


def _is_complete(files: Sequence[HmdFile]) -> bool:
    """Whether the files give death rates."""
    held = {file.quantity for file in files}
    return bool(held & {"rate", LIFE_TABLE} or ("deaths" in held and held & {"exposure", POPULATION}))


def _paired_by_title(files: Sequence[HmdFile], log: Log) -> list[HmdFile]:
    """Renamed files that are of no use apart belong together if their titles name the same place."""
    strays: dict[str, list[HmdFile]] = defaultdict(list)
    for country, group in _by_country(file for file in files if file.refusal is None).items():
        if country and not _is_complete(group):
            for file in group:
                strays[label_key(file.place)].append(file)
    countries: dict[str, str] = {}
    for place, group in strays.items():
        codes = {file.country for file in group if is_code(file.country)}
        kinds = {(file.quantity, file.resolution) for file in group}
        # Two codes are two populations, as with FRATNP and FRACNP, though both titles begin with France.
        if place and len(codes) < 2 and len(kinds) == len(group) and _is_complete(group):
            country, names = codes.pop() if codes else group[0].place, [file.source.name for file in group]
            countries |= dict.fromkeys(names, country)
            log.note(f"{listing(names)} are read together as {country}, since their titles name the same place")
    return [replace(file, country=countries.get(file.source.name, file.country)) for file in files]


def _without_lone_populations(files: Sequence[HmdFile]) -> list[HmdFile]:
    with_deaths = _by_country(file for file in files if file.quantity == "deaths" and file.refusal is None)
    return [
        replace(file, refusal=file.refusal or _LONE_POPULATION)
        if file.quantity == POPULATION and _country_key(file) not in with_deaths
        else file
        for file in files
    ]


def _best_of_country(files: list[HmdFile], log: Log) -> list[HmdFile]:
    finest = min(file.resolution for file in files if file.quantity != POPULATION)
    best = [file for file in files if file.resolution == finest]
    held = {file.quantity for file in best}
    if {"deaths", "exposure"} <= held:
        spare = {"rate", LIFE_TABLE, POPULATION}
    elif "rate" in held:
        spare = {LIFE_TABLE, POPULATION}
    else:
        spare = {POPULATION} if LIFE_TABLE in held else set()
    best = [file for file in best if file.quantity not in spare]
    places = {label_key(file.place): file.place for file in best if file.place and not file.pooled}
    if len(places) > 1:
        log.note(
            f"{listing(file.source.name for file in best)} are read as {best[0].country}, but their titles name "
            f"{' and '.join(places.values())}; check that they belong together",
            warn=True,
        )
    for file in best:
        if file.doubt:
            log.note(f"{file.source.name} {file.doubt}", warn=True)
    return best
