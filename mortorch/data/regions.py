"""Geographic regions of the HMD's countries: those of Diao et al. (2021), extended to all."""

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


def region_of(country: str) -> str:
    """A country that is not listed is a region of its own."""
    return next((region for region, countries in _REGIONS.items() if country in countries.split()), country)
