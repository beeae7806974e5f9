"""The dashboard: templates for each page's frame and forms, and scripts that fill them from the REST API."""
