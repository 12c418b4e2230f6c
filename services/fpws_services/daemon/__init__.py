"""The daemon's services. Each is a process: a thin loop around an object of the library."""
