"""Counts of tries at signing in, which all API processes share."""

from sqlalchemy import Connection

from cellfleet.store.database import Record, run


def count(connection: Connection, subject: str, window_s: int) -> Record:
    """Add a try. Gives the `tries` of the present window, and the `wait_s` until it ends."""
    query = """
        INSERT INTO guesses AS old VALUES (:subject, 1, now() + make_interval(secs => :window_s))
        ON CONFLICT (subject) DO UPDATE SET
            tries = CASE WHEN old.until <= now() THEN 1 ELSE least(old.tries + 1, 1000000) END,
            until = CASE WHEN old.until <= now() THEN excluded.until ELSE old.until END
        RETURNING tries, CAST(ceil(extract(epoch FROM until - now())) AS integer) AS wait_s
    """
    return run(connection, query, subject=subject, window_s=window_s).one()


def take_back(connection: Connection, subject: str) -> None:
    run(connection, "UPDATE guesses SET tries = greatest(0, tries - 1) WHERE subject = :subject", subject=subject)


def forget(connection: Connection, subject: str) -> None:
    run(connection, "DELETE FROM guesses WHERE subject = :subject", subject=subject)


def drop_old(connection: Connection) -> None:
    query = """
        DELETE FROM guesses WHERE subject IN (SELECT subject FROM guesses WHERE until < now() FOR UPDATE SKIP LOCKED)
    """
    run(connection, query)
