"""Why a service will not do what was asked, beside bad input. The API gives each its status."""


class NotFoundError(Exception):
    """Also for what lies outside the caller's fleets: a key learns nothing about the others."""

    def __init__(self, what: str) -> None:
        super().__init__(f"there is no {what}")


class ConflictError(Exception):
    """The request does not fit what is stored now."""
