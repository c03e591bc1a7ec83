"""The data of queries, as weights of a store's modes and a bound on what the modes miss."""
