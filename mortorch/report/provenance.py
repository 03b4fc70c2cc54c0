"""Where a result came from, in words for a report or a workbook."""

from collections.abc import Collection, Mapping
from typing import Any

_UNVERIFIED = "stored without a record of data, code and versions"


def provenance_rows(provenance: Mapping[str, Any] | None, unverified: Collection[str] = ()) -> dict[str, str]:
    """Labelled texts.

    Args:
        provenance: The entry of that name in metrics.json. A result without one is unverified.
        unverified: For a table of several runs, the labels of those without a provenance.
    """
    if not provenance:
        return {"Unverified": f"This result was {_UNVERIFIED}."}
    rows = {
        "Identity": provenance["identity"],
        "Fingerprints": ", ".join(f"{name} {digest}" for name, digest in provenance["data"].items()) or "none",
        "Your code": _code(provenance["code"]),
        "Versions": ", ".join(f"{name} {version}" for name, version in provenance["versions"].items() if version),
        "Device": provenance["device"],
    }
    if unverified:
        rows["Unverified"] = f"{', '.join(unverified)}: {_UNVERIFIED}"
    return rows


def _code(code: Mapping[str, Any]) -> str:
    if not code["hash"]:
        return "none"
    text = f"{code['hash']} ({', '.join(code['files'].get(name, name) for name in code['modules'])})"
    if git := code["git"]:
        text += f", git commit {git['commit']}" + " with uncommitted changes" * git["dirty"]
    return text
