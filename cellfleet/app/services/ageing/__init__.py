"""How a fleet is ageing: a survey of each pack, and the report that is made from all of them."""
