"""NONMEM's control streams and data, read into an ordinary `Model` and `Data`; and its files of results."""
