"""Gives causes of death the exposures of their people, where a separate table holds those."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from mortorch.data.grid import split_population
from mortorch.data.readers.labelled_values import AT_RISK, Cells
from mortorch.data.readers.selection import Wanted, label_key
from mortorch.data.reading import Log

_UNNAMED = ("all", "population")


def with_their_people(wanted: Wanted) -> Wanted:
    """What has to be read for a choice: EST_cancer may have its exposures under EST."""
    if wanted.countries is None:
        return wanted
    people = [label.rpartition("_")[0] for label in wanted.countries if "_" in label]
    return replace(wanted, countries=[*wanted.countries, *people])


def with_shared_exposures(parts: Sequence[Cells], log: Log) -> list[Cells]:
    """EST_cancer_male takes the exposures of EST_male. So does a row for all causes in the same table."""
    of_causes = {part.source for part in parts if part.cause and part.quantity == "deaths"}
    if not of_causes:
        return list(parts)
    at_risk: dict[str, list[Cells]] = defaultdict(list)
    for part in parts:
        if part.quantity in AT_RISK and not part.cause:
            at_risk[label_key(split_population(part.population)[0])].append(part)
    supplied = {split_population(part.population)[0] for part in parts if part.quantity in AT_RISK}
    lacking = {
        label: part
        for part in parts
        if part.source in of_causes and (label := split_population(part.population)[0]) not in supplied
    }
    countries = {part.country for part in lacking.values() if part.cause}
    copies, used = [], set()
    for label, part in lacking.items():
        people = label_key(part.country or label.rpartition("_")[0] or next(iter(countries), ""))
        # With one place on each side, one of the tables need not name it.
        if len(at_risk) == len(countries) == 1 and {people, *at_risk} & set(_UNNAMED):
            people = next(iter(at_risk))
        for shared in at_risk.get(people, []):
            name = label + shared.population.removeprefix(split_population(shared.population)[0])
            copies.append(replace(shared, population=name, country=part.country, cause=part.cause))
            used.add(shared.population)
            log.note(f"the causes of death in {part.source} share the exposures of {shared.source}")
    used -= {part.population for part in parts if part.quantity not in AT_RISK}
    return [*(part for part in parts if part.population not in used), *copies]
