"""The REST API, the dashboard, the command line and the embedded services."""
