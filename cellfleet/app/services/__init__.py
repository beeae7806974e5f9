"""What routes, commands and jobs share. Nothing here imports the API."""
