"""The plots behind `nlme.plot`."""
