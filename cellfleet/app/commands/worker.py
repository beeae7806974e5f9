from cellfleet.app import jobs
from cellfleet.app.services.process import open_database, set_up_logs, stop_on_signal
from cellfleet.app.settings import Settings
from cellfleet.ingest.estimating.worker import Worker


def command() -> None:
    """Run a worker alone: it estimates the frames in CELLFLEET_DATABASE_URL. Run more to go faster."""
    settings = Settings()
    set_up_logs("worker", settings)
    stop, engine = stop_on_signal(), open_database(settings)
    worker = Worker(engine)
    jobs.start(engine, settings, stop, worker.is_busy)
    worker.serve(stop)
