"""Two ways to group the HMD's countries by geography. A country that is not listed is a group of its own."""

from collections.abc import Mapping

# Those of Diao et al. (2021), extended to all countries.
_REGIONS = {
    "Asia": "JPN TWN KOR HKG",
    "East Europe": "CZE HUN POL SVK BGR SVN HRV",
    "Former Soviet Union": "BLR EST LTU LVA RUS UKR",
    "Great Britain": "GBRTENW GBRCENW GBR_SCO GBR_NIR GBR_NP IRL",
    "North America": "CAN USA",
    "Oceania": "AUS NZL_NP NZL_MA NZL_NM",
    "Scandinavia": "DNK FIN ISL NOR SWE",
    "South Europe": "ESP GRC ISR ITA PRT",
    "West Europe": "AUT BEL CHE DEUTE DEUTNP DEUTW FRACNP FRATNP LUX NLD",
}
# Those of the United Nations' standard M49.
_SUBREGIONS = {
    "Australia and New Zealand": "AUS NZL_NP NZL_MA NZL_NM",
    "Eastern Asia": "HKG JPN KOR TWN",
    "Eastern Europe": "BGR BLR CZE HUN POL RUS SVK UKR",
    "Northern America": "CAN USA",
    "Northern Europe": "DNK EST FIN GBRTENW GBRCENW GBR_SCO GBR_NIR GBR_NP IRL ISL LTU LVA NOR SWE",
    "South America": "CHL",
    "Southern Europe": "ESP GRC HRV ITA PRT SVN",
    "Western Asia": "ISR",
    "Western Europe": "AUT BEL CHE DEUTE DEUTNP DEUTW FRACNP FRATNP LUX NLD",
}


def region_of(country: str) -> str:
    return _group_of(country, _REGIONS)


def subregion_of(country: str) -> str:
    return _group_of(country, _SUBREGIONS)


def _group_of(country: str, groups: Mapping[str, str]) -> str:
    return next((group for group, countries in groups.items() if country in countries.split()), country)
