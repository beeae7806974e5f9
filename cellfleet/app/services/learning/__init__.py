"""Models from the fleet's own data: each pack's chemistry, and what packs of one type teach each other."""
