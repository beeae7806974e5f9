"""A pack's health certificate, for a buyer or a warranty claim."""
