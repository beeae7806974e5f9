from cellfleet.app.services.process import open_database
from cellfleet.app.settings import Settings


def command() -> None:
    """Bring CELLFLEET_DATABASE_URL to this version's schema. Every service also does so as it starts."""
    open_database(Settings()).dispose()
    print("The database is up to date.")
