"""A Pyro function and its arguments as an ordinary `Model` and its data, so that it is compiled and fitted as one."""
