"""The processes of the daemon, their messages, device drivers and the command line."""
