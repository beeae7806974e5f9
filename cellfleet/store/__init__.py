"""Tables, queries and array encoding: all the SQL."""
