from cellfleet.app.service import open_database
from cellfleet.app.settings import Settings


def command() -> None:
    """Bring the database at CELLFLEET_DATABASE_URL to this version's schema. Every service does so at its start."""
    open_database(Settings()).dispose()
    print("The database is up to date.")
