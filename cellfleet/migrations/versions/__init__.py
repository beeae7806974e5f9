"""Revisions only go forward. To go back, restore a backup."""
