"""Limits far above real use. They turn a typing error into a message, not a memory crash."""

from mortorch._utils.arguments import Count, check_argument
from mortorch.errors import MortorchError

CELLS = 50_000_000
FIELDS = 200_000_000
AGE = 150
YEAR = 2500
UNPACKED_BYTES = 4 * 2**30
HORIZON = 200
PATHS = 1_000_000
SIMULATED_CELLS = 250_000_000
MEMBERS = 100_000


def check_limit(what: str, value: int, limit: int, remedy: str = "") -> None:
    if value > limit:
        raise MortorchError(f"{what} is {value:,}, above the limit of {limit:,}{remedy}")


def check_size(name: str, value: int, limit: int) -> None:
    check_argument(name, value, Count)
    check_limit(name, value, limit)
